//! What must hold for the readers of what is stored: the state, the database's URL, and limits.

use serde_json::{Value, json};
use tokengate::internals::{DatabaseUrl, Rate, Record, State, StateFile, parse_network};

const PASSWORD: &str = "hunter2hunter2";

pub fn state_seeds() -> Vec<Vec<u8>> {
    let released: Value = serde_json::from_str(include_str!("../fixtures/release-0.1.0/state.json")).unwrap();
    let mut newer = released.clone();
    let terms = json!({"services": ["a"], "limits": {"rate": "5/m", "concurrent": 2}, "networks": ["::1"]});
    newer["keys"][0].as_object_mut().unwrap().extend(terms.as_object().unwrap().clone());
    newer["version"] = json!(2);
    newer["certificates"] = json!([{"name": "a.test", "busy_until": 1, "proof": {"chain": "c", "key": "k"}}]);
    [released, newer].map(|state| state.to_string().into()).into()
}

/// What is read comes back the same from a file, and from the rows of a database.
pub fn state(input: &[u8]) {
    let read = |bytes: &[u8]| StateFile::parse(bytes).and_then(State::new);
    let Ok(state) = read(input) else { return };
    let text = state.to_state_file().to_text();
    assert_eq!(read(text.as_bytes()).unwrap().to_state_file().to_text(), text);
    for record in state.records() {
        let row = serde_json::to_string(&record).unwrap();
        assert_eq!(serde_json::to_string(&serde_json::from_str::<Record>(&row).unwrap()).unwrap(), row);
    }
}

pub fn database_seeds() -> Vec<Vec<u8>> {
    ["127.0.0.1:5432/gate", "localhost,db.test/gate?sslmode=prefer", "/gate?host=/run/pg&hostaddr=::1"]
        .map(|rest| format!("postgres://gate:{PASSWORD}@{rest}").into())
        .into()
}

/// No error quotes the password, and a connection that leaves the machine has TLS unless the URL says otherwise.
pub fn database(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    match DatabaseUrl::parse(&text, |_| Err("no such file".to_owned())) {
        Err(problem) => assert!(!problem.contains(PASSWORD), "{problem}"),
        Ok(url) if url.tls.is_none() => {
            let is_near = |host: &String| {
                host.starts_with("Unix")
                    || ["\"localhost\"", "\"127.", "::1\"", ":1\""].iter().any(|near| host.contains(near))
            };
            let hosts: Vec<String> =
                url.settings.get_hosts().iter().map(|host| format!("{host:?}")).collect();
            let stays =
                hosts.iter().all(is_near) && url.settings.get_hostaddrs().iter().all(|at| at.is_loopback());
            assert!(
                stays
                    || percent_encoding::percent_decode(input)
                        .decode_utf8_lossy()
                        .contains("sslmode=disable")
            );
        }
        Ok(_) => {}
    }
}

pub fn limit_seeds() -> Vec<Vec<u8>> {
    ["60/m", "1000000000/s", "10.0.0.0/8", "2001:db8::/32"].map(Vec::from).into()
}

/// Each is stored as text, and no rate is free.
pub fn limits(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(rate) = Rate::parse(&text) {
        assert!(Rate::parse(&rate.to_string()) == Ok(rate) && rate.emission_interval_nanos() > 0);
    }
    if let Ok(network) = parse_network(&text) {
        assert_eq!(parse_network(&network.to_string()), Ok(network));
    }
}
