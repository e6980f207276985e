//! The `check`, `preset` and `explain` commands, which show what a config would do without starting the gate.

use std::path::Path;
use std::{fs, io};

use http::Method;
use zeroize::Zeroizing;

use super::args::Explain;
use super::tokens::find_live;
use super::{CliError, CliResult, Sources, print, print_table, warn};
use crate::auth::{AccessRequest, Caller, ClientInfo, Peer, RequestContext, Snapshot, Target};
use crate::config::{ListenerId, PRESETS, Preset, Sections};
use crate::message::Headers;
use crate::policy::{Calls, Requirement, RuleMatch, is_under};
use crate::registry::Registry;
use crate::response::ApiError;
use crate::state::{State, StateError, Store};
use crate::util::time;

pub fn check(sections: &Sections, sources: &Sources) -> CliResult {
    let snapshot = load(sections, sources)?;
    snapshot.warnings().iter().chain(&snapshot.mode_warning()).for_each(warn);
    let checked = sources.file.found().map_or("no config file".to_owned(), |path| path.display().to_string());
    print(format!("{checked}: ok\n{}", snapshot.summary()))
}

pub fn preset(name: Option<&str>) -> CliResult {
    let Some(name) = name else {
        let rows = PRESETS.each_ref().map(|preset| [preset.name, preset.summary].map(String::from));
        return print_table(&rows);
    };
    print(Preset::find(name).map_err(CliError::bad_input)?.text.trim_end())
}

pub fn explain(mut registry: Registry, options: &Explain) -> CliResult {
    let snapshot = load(&registry.sections, &options.sources)?;
    let path = options.path.split('?').next().unwrap_or_default();
    let services = &snapshot.config.services;
    let unknown =
        || CliError::bad_input("--service: no service has that name; use a key of `services`, or default");
    let asked = options.service.as_deref().map_or(Some(&services.default), |name| services.get(name));
    let asked = asked.ok_or_else(unknown)?;
    if !is_under(path.as_bytes(), asked.path.as_bytes()) && !asked.path.is_empty() {
        let fix = "give the path as a client would send it";
        return Err(CliError::bad_input(format!("that service is under {}; {fix}", asked.path)));
    }
    let mut headers = Headers::default();
    asked.hosts.first().inspect(|host| headers.append("host", host));
    let listener = asked.listen.map_or(ListenerId::Main, ListenerId::Service);
    let peer = Peer { listener, address: Some(options.from.to_canonical()), tls: false };
    let client = ClientInfo { config: &snapshot.config, headers: &headers, peer };
    let target = registry
        .take_router()
        .find(&client, path.as_bytes())
        .map_or(Target::Service, |(route, _)| route.target());
    let name = options.method.to_ascii_uppercase();
    let websocket = name == "WEBSOCKET";
    let method = if websocket { Ok(Method::GET) } else { name.parse() };
    let method = method
        .map_err(|_| CliError::bad_input("not a method; write it like: tokengate explain GET /path"))?;
    let mut request = AccessRequest::new(target, method, path.as_bytes(), &Headers::default());
    request.action.websocket = websocket;
    if client.body_coverage(&request).is_some() {
        request.calls = Some(Box::new(options.tool.as_deref().map(Calls::of_tool).unwrap_or_default()));
    } else if options.tool.is_some() {
        return Err(CliError::bad_input(
            "--tool: that path is no MCP endpoint; check --config, give the service an mcp section, or name its path",
        ));
    }

    let entry = options.label.as_deref().map(|label| find_live(snapshot.tokens(), label)).transpose()?;
    let caller = match options.jwt.as_deref().map(read_jwt).transpose()? {
        Some(jwt) => match explain_jwt(&registry, &snapshot, jwt.trim().as_bytes()) {
            Ok(caller) => Some(caller),
            Err(why) => return print(format!("caller:  nobody\nverdict: the JWT is refused, as {why}")),
        },
        None => entry.map(|entry| Caller::new(entry.clone(), None)),
    };
    let who = caller.as_ref().map_or("no credential".to_owned(), |caller| {
        format!("{} ({}), role {}", caller.name().escape_debug(), caller.id().escape_debug(), caller.role())
    });
    let authenticators = &registry.authenticators;
    let ctx = RequestContext { snapshot: &snapshot, authenticators, client, now: time::now() };
    let (rule_match, reason) = crate::auth::explain(&ctx, &mut request, caller.as_ref());
    let service = request.service(&snapshot.config);
    let own = caller.and_then(|caller| Some(caller.limiting_entry(&service.name)?.limits));
    let limits = match own.or(service.limits.if_any()) {
        Some(limits) if target == Target::Service => format!("limits:  {limits}\n"),
        _ => String::new(),
    };
    let verdict = match reason.map(ApiError::from) {
        Some(error) => format!("refused, {} {}: {}", error.status.as_u16(), error.error, error.message),
        None if snapshot.open => "allowed, as the gate is open".to_owned(),
        None => "allowed".to_owned(),
    };
    let rule = rule_match.map(|found| describe_rule(&snapshot, &request, found)).unwrap_or_default();
    print(format!("caller:  {who}\n{rule}{limits}verdict: {verdict}"))
}

fn explain_jwt(registry: &Registry, snapshot: &Snapshot, jwt: &[u8]) -> Result<Caller, String> {
    let verdict =
        registry.authenticators.iter().find_map(|authenticator| authenticator.explain_jwt(snapshot, jwt));
    verdict.unwrap_or_else(|| Err("this build lacks the oidc feature".to_owned()))
}

fn read_jwt(path: &Path) -> CliResult<Zeroizing<String>> {
    let text = if path == "-" { io::read_to_string(io::stdin()) } else { fs::read_to_string(path) };
    // The error omits the path, in case the user passed the JWT itself.
    let fix = "name a file, or pipe the JWT to --jwt -";
    text.map(Zeroizing::new).map_err(|error| CliError::bad_input(format!("--jwt: {error}; {fix}")))
}

fn describe_rule(snapshot: &Snapshot, request: &AccessRequest, rule_match: RuleMatch) -> String {
    let service = request.service(&snapshot.config);
    let section = if service.is_default() { "auth".to_owned() } else { format!("services.{}", service.name) };
    let rule = match (request.target, rule_match.rule, &request.calls) {
        (Target::Builtin { .. }, ..) => "none apply to the gate's own routes".to_owned(),
        (_, Some(index), _) if service.rules.0[index].is_from_preset => {
            format!("preset {} {}", service.preset.map_or("", |preset| preset.name), service.rules.0[index])
        }
        (_, Some(index), _) => format!("{section}.rules[{index}] {}", service.rules.0[index]),
        (_, None, Some(calls)) => format!("{}.mcp{calls}", service.key()),
        _ => "none matches, so the default: read for GET, HEAD and OPTIONS, else write".to_owned(),
    };
    let requirement = match rule_match.requirement {
        Requirement::Public => "nothing",
        Requirement::Role(role) => role.as_str(),
    };
    let is_chosen = request.target == Target::Service && !snapshot.config.services.named.is_empty();
    let chosen = if is_chosen { format!("service: {}\n", service.name) } else { String::new() };
    format!("{chosen}rule:    {rule}\nneeds:   {requirement}\n")
}

fn load(sections: &Sections, sources: &Sources) -> CliResult<Snapshot> {
    let config = sources.loader().load(sections).0?;
    let state = config.server.state.as_ref().map(Store::new).transpose()?.map(|store| match store.read() {
        // `serve` would create the state.
        Err(StateError::Missing) => Ok(State::default()),
        read => read.map_err(|error| store.with_context(&error)),
    });
    Ok(Snapshot::at_start(config, state.transpose()?.unwrap_or_default())?)
}
