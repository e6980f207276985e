//! A release's state is read whole and stays whole.

use serde_json::{Value, json};

use super::{ALL, STATE, V0_2, assert_extends, assert_verdicts, sent_by, text};

#[test]
fn keys_and_tokens_are_listed_with_every_restriction() {
    let (gate, issued) = V0_2.upgraded();
    let listed = sent_by(gate.get("/_gate/api/auth/keys"), &issued, "tokens/admin").send().json();
    assert_extends(&listed, &V0_2.json("keys.json"), "keys");
}

#[test]
fn an_export_and_an_import_lose_nothing() {
    for release in ALL {
        let dir = release.dir();
        let exported = dir.run(&["state", "export"]).out;
        assert_eq!(serde_json::from_str::<Value>(&exported).unwrap(), release.json("state.json"));
        dir.write("export.json", release.read("state.json"));
        std::fs::remove_file(dir.path(STATE)).unwrap();
        assert_eq!(dir.run(&["state", "import", "export.json"]).code, Some(0));
        assert_eq!(dir.read(STATE), exported);
    }
}

/// The version stays too, so that the release can read the file again after a rollback.
#[test]
fn a_write_changes_nothing_else() {
    for release in ALL {
        let (gate, issued) = release.upgraded();
        let mint = sent_by(gate.post("/_gate/api/auth/keys"), &issued, "tokens/admin");
        assert_eq!(mint.json(json!({"name": "later"})).status(), 201);
        let mut state: Value = serde_json::from_str(&gate.dir.read(STATE)).unwrap();
        let added = state["keys"].as_array_mut().unwrap().pop().unwrap();
        assert_eq!(text(&added["name"]), "later");
        assert_eq!(state, release.json("state.json"), "{release:?}");
    }
}

#[test]
fn the_verdicts_are_the_same_after_a_write_and_a_restart() {
    let (gate, issued) = V0_2.upgraded();
    let mint = sent_by(gate.post("/_gate/api/auth/keys"), &issued, "tokens/admin");
    assert_eq!(mint.json(json!({"name": "later"})).status(), 201);
    let dir = gate.dir.clone();
    drop(gate);
    assert_verdicts(&dir.serve(&[]), &issued);
}
