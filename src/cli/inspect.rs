//! `check` and `explain`: what a config would do, without running it.

use http::Method;

use super::args::Explain;
use super::console::{Failure, Outcome, note, print};
use super::options::Sources;
use super::tokens::find_live;
use crate::decision::{Caller, Question, Snapshot, Target};
use crate::message::Headers;
use crate::policy::{Need, Ruling};
use crate::reply::Problem;
use crate::routes::table;
use crate::state::{StateError, Store, Stored};
use crate::time;

pub fn check(sources: &Sources) -> Outcome {
    let snapshot = load(sources)?;
    for warning in snapshot.config.warnings.iter().chain(&snapshot.mode_warning()) {
        note(format!("warning: {warning}"));
    }
    let checked = sources.file.found().map_or("no config file".to_owned(), |path| path.display().to_string());
    print(format!("{checked}: ok\n{}", snapshot.summary()))
}

pub fn explain(options: &Explain) -> Outcome {
    let snapshot = load(&options.sources)?;
    let path = options.path.split('?').next().unwrap_or_default();
    let target = table::find(&snapshot.config, path).map_or(Target::Service, |(route, _)| route.target());
    let name = options.method.to_ascii_uppercase();
    let websocket = name == "WEBSOCKET";
    let method = if websocket { Ok(Method::GET) } else { name.parse() };
    let method =
        method.map_err(|_| Failure::bad_input("not a method; write it like: tokengate explain GET /path"))?;
    let mut question = Question::new(target, method, path.as_bytes(), &Headers::default());
    question.action.websocket = websocket;

    let entry = options.label.as_deref().map(|label| find_live(snapshot.tokens(), label)).transpose()?;
    let caller = entry.map(|entry| Caller::new(entry.clone(), None));
    let who = caller.as_ref().map_or("no credential".to_owned(), |caller| {
        format!("{} ({}), role {}", caller.name().escape_debug(), caller.id(), caller.role())
    });
    let (ruling, refusal) = crate::decision::explain(&snapshot, question, caller, time::now());
    let verdict = match refusal.map(Problem::from) {
        Some(problem) => {
            format!("refused, {} {}: {}", problem.status.as_u16(), problem.error, problem.message)
        }
        None if snapshot.open => "allowed, as the gate is open".to_owned(),
        None => "allowed".to_owned(),
    };
    let grounds = ruling.map(|ruling| grounds(&snapshot, target, ruling)).unwrap_or_default();
    print(format!("caller:  {who}\n{grounds}verdict: {verdict}"))
}

fn grounds(snapshot: &Snapshot, target: Target, ruling: Ruling) -> String {
    let rule = match (target, ruling.rule) {
        (Target::Own { .. }, _) => "none apply to the gate's own routes".to_owned(),
        (_, Some(index)) => format!("auth.rules[{index}] {}", snapshot.config.auth.rules.0[index]),
        (_, None) => "none matches, so the default: read for GET, HEAD and OPTIONS, else write".to_owned(),
    };
    let need = match ruling.need {
        Need::Nothing => "nothing",
        Need::Role(role) => role.as_str(),
    };
    format!("rule:    {rule}\nneeds:   {need}\n")
}

fn load(sources: &Sources) -> Result<Snapshot, Failure> {
    let config = sources.loader().load().0?;
    let stored = config.server.state_dir.as_deref().map(Store::new).map(|store| match store.read() {
        // A start would create it.
        Err(StateError::Missing) => Ok(Stored::default()),
        read => read.map_err(|error| store.locate(&error)),
    });
    Ok(Snapshot::at_start(config, stored.transpose()?.unwrap_or_default())?)
}
