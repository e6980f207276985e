//! `check` and `explain`: what a config would do, without running it.

use std::path::Path;
use std::{fs, io};

use http::Method;
use zeroize::Zeroizing;

use super::args::Explain;
use super::console::{Failure, Outcome, note, print, print_table};
use super::options::Sources;
use super::tokens::find_live;
use crate::config::{Door, PRESETS, Preset};
use crate::decision::{Caller, Client, Peer, Question, Snapshot, Target};
use crate::features::calls::Calls;
use crate::features::routes::caller_with_jwt;
use crate::message::Headers;
use crate::policy::{Need, Ruling, is_under};
use crate::reply::Problem;
use crate::routes::table;
use crate::state::{StateError, Store, Stored};
use crate::time;

pub fn check(sources: &Sources) -> Outcome {
    let snapshot = load(sources)?;
    for warning in snapshot.warnings().iter().chain(&snapshot.mode_warning()) {
        note(format!("warning: {warning}"));
    }
    let checked = sources.file.found().map_or("no config file".to_owned(), |path| path.display().to_string());
    print(format!("{checked}: ok\n{}", snapshot.summary()))
}

pub fn preset(name: Option<&str>) -> Outcome {
    match name {
        Some(name) => print(Preset::find(name).map_err(Failure::bad_input)?.text.trim_end()),
        None => {
            print_table(&PRESETS.each_ref().map(|preset| [preset.name, preset.summary].map(String::from)))
        }
    }
}

pub fn explain(options: &Explain) -> Outcome {
    let snapshot = load(&options.sources)?;
    let path = options.path.split('?').next().unwrap_or_default();
    let services = &snapshot.config.services;
    let unknown =
        || Failure::bad_input("--service: no service has that name; use a key of `services`, or default");
    let asked = options
        .service
        .as_deref()
        .map_or(Some(&services.default), |name| services.get(name))
        .ok_or_else(unknown)?;
    if !is_under(path.as_bytes(), asked.path.as_bytes()) && !asked.path.is_empty() {
        return Err(Failure::bad_input(format!(
            "that service is under {}; give the path as a client would send it",
            asked.path
        )));
    }
    let mut headers = Headers::default();
    asked.hosts.first().inspect(|host| headers.append("host", host));
    let peer = Peer {
        door: asked.listen.map_or(Door::Main, Door::Own),
        address: Some(options.from.to_canonical()),
        tls: false,
    };
    let client = Client { config: &snapshot.config, headers: &headers, peer };
    let target =
        table::find(&client, client.site(), path).map_or(Target::Service, |(route, _)| route.target());
    let name = options.method.to_ascii_uppercase();
    let websocket = name == "WEBSOCKET";
    let method = if websocket { Ok(Method::GET) } else { name.parse() };
    let method =
        method.map_err(|_| Failure::bad_input("not a method; write it like: tokengate explain GET /path"))?;
    let mut question = Question::new(target, method, path.as_bytes(), &Headers::default());
    question.action.websocket = websocket;
    if client.needs_body(&question).is_some() {
        question.calls = Some(Box::new(options.tool.as_deref().map(Calls::of_tool).unwrap_or_default()));
    } else if options.tool.is_some() {
        return Err(Failure::bad_input(
            "--tool: that path is no MCP endpoint; check --config, give the service an mcp section, or name its path",
        ));
    }

    let entry = options.label.as_deref().map(|label| find_live(snapshot.tokens(), label)).transpose()?;
    let caller = match options.jwt.as_deref().map(read_jwt).transpose()? {
        Some(jwt) => match caller_with_jwt(&snapshot, jwt.trim().as_bytes()) {
            Ok(caller) => Some(caller),
            Err(why) => return print(format!("caller:  nobody\nverdict: the JWT is refused, as {why}")),
        },
        None => entry.map(|entry| Caller::new(entry.clone(), None)),
    };
    let who = caller.as_ref().map_or("no credential".to_owned(), |caller| {
        format!("{} ({}), role {}", caller.name().escape_debug(), caller.id().escape_debug(), caller.role())
    });
    let (ruling, refusal) =
        crate::decision::explain(&snapshot, &mut question, (&client, caller.clone()), time::now());
    let service = question.service(&snapshot.config);
    let own = caller.and_then(|caller| caller.limits_at(&service.name).if_any());
    let limits = own
        .or(service.limits.if_any())
        .filter(|_| target == Target::Service)
        .map(|limits| format!("limits:  {limits}\n"))
        .unwrap_or_default();
    let verdict = match refusal.map(Problem::from) {
        Some(problem) => {
            format!("refused, {} {}: {}", problem.status.as_u16(), problem.error, problem.message)
        }
        None if snapshot.open => "allowed, as the gate is open".to_owned(),
        None => "allowed".to_owned(),
    };
    let grounds = ruling.map(|ruling| grounds(&snapshot, &question, ruling)).unwrap_or_default();
    print(format!("caller:  {who}\n{grounds}{limits}verdict: {verdict}"))
}

fn read_jwt(path: &Path) -> Result<Zeroizing<String>, Failure> {
    let text = if path == "-" { io::read_to_string(io::stdin()) } else { fs::read_to_string(path) };
    // The path may be the JWT itself, so it is not repeated.
    text.map(Zeroizing::new).map_err(|error| {
        Failure::bad_input(format!("--jwt: {error}; name a file, or pipe the JWT to --jwt -"))
    })
}

fn grounds(snapshot: &Snapshot, question: &Question, ruling: Ruling) -> String {
    let service = question.service(&snapshot.config);
    let section = if service.is_default() { "auth".to_owned() } else { format!("services.{}", service.name) };
    let rule = match (question.target, ruling.rule) {
        (Target::Own { .. }, _) => "none apply to the gate's own routes".to_owned(),
        (_, Some(index)) if service.rules.0[index].is_from_preset => {
            format!("preset {} {}", service.preset.map_or("", |preset| preset.name), service.rules.0[index])
        }
        (_, Some(index)) => format!("{section}.rules[{index}] {}", service.rules.0[index]),
        (_, None) if question.calls.is_some() => format!(
            "{}.mcp{}",
            service.key(),
            question.calls.as_ref().map(ToString::to_string).unwrap_or_default()
        ),
        (_, None) => "none matches, so the default: read for GET, HEAD and OPTIONS, else write".to_owned(),
    };
    let need = match ruling.need {
        Need::Nothing => "nothing",
        Need::Role(role) => role.as_str(),
    };
    let is_chosen = question.target == Target::Service && !snapshot.config.services.named.is_empty();
    let chosen = if is_chosen { format!("service: {}\n", service.name) } else { String::new() };
    format!("{chosen}rule:    {rule}\nneeds:   {need}\n")
}

fn load(sources: &Sources) -> Result<Snapshot, Failure> {
    let config = sources.loader().load().0?;
    let stored = config.server.state.as_ref().map(Store::new).transpose()?.map(|store| match store.read() {
        // A start would create it.
        Err(StateError::Missing) => Ok(Stored::default()),
        read => read.map_err(|error| store.locate(&error)),
    });
    Ok(Snapshot::at_start(config, stored.transpose()?.unwrap_or_default())?)
}
