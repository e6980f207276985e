//! `state export` and `state import`.

use std::io::{self, Read};
use std::path::Path;

use super::console::{Failure, Outcome, note, print, print_bytes};
use super::init::create;
use super::options::Sources;
use crate::state::{Document, StateError, Store, Stored};

pub fn export(sources: &Sources, file: Option<&Path>) -> Outcome {
    let store = open(sources)?;
    let stored = store.read().map_err(|error| Failure::new(store.locate(&error)))?;
    let text = stored.to_document().to_text();
    match file.filter(|file| *file != "-") {
        Some(file) => create(file, &text)
            .map_err(|error| Failure::new(format!("cannot create {}: {error}", file.display())))?,
        None => print_bytes(text.as_bytes())?,
    }
    note(format!("Exported {}. Keep it secret.", contents(&stored)));
    Ok(())
}

pub fn import(sources: &Sources, from: &Path, force: bool) -> Outcome {
    let (store, file) =
        (open(sources)?, if from.is_dir() { from.join("state.json") } else { from.to_owned() });
    let mut bytes = Vec::new();
    let read =
        if from == "-" { io::stdin().read_to_end(&mut bytes).map(|_| bytes) } else { std::fs::read(&file) };
    let stored = read.map_err(StateError::Unreadable).and_then(|bytes| Stored::new(Document::parse(&bytes)?));
    let stored = stored.map_err(|error| match error {
        StateError::Damaged(place) => {
            Failure::bad_input(format!("{}: not an exported state ({place})", file.display()))
        }
        _ => Failure::bad_input(format!("{}: {error}", file.display())),
    })?;

    let failed = |error: StateError| Failure::new(store.locate(&error));
    let locked = store.create_and_lock().map_err(failed)?;
    match (!force).then(|| locked.read(&Stored::default())) {
        // A gate that has only been started has left nothing but a secret.
        Some(Ok(old)) if old.records().nth(1).is_some() => {
            return Err(Failure::new(format!(
                "the state already has {}; --force replaces all of it",
                contents(&old)
            )));
        }
        None | Some(Ok(_) | Err(StateError::Missing)) => {}
        Some(Err(error)) => return Err(failed(error)),
    }
    print(format!("Imported {}.", contents(&locked.replace(stored).map_err(failed)?)))
}

fn open(sources: &Sources) -> Result<Store, Failure> {
    let config = sources.loader().load().0?;
    Ok(Store::new(config.server.state.as_ref().ok_or_else(|| Failure::bad_input(StateError::NoHome))?)?)
}

fn contents(stored: &Stored) -> String {
    let sign_outs: usize = stored.sign_outs.values().map(|list| list.len()).sum();
    let counts = [
        (stored.keys.len(), "key"),
        (usize::from(stored.account.is_some()), "account"),
        (stored.grants.len(), "grant"),
        (sign_outs, "sign-out"),
        (stored.certificates.len(), "certificate"),
    ];
    counts.map(|(count, what)| format!("{count} {what}{}", if count == 1 { "" } else { "s" })).join(", ")
}
