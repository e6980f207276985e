mod gate;
mod http;
mod upstream;

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

pub use self::gate::*;
pub use self::http::*;
pub use self::upstream::*;

/// Far longer than anything should take, so that only a real fault times out.
pub const TEST_TIMEOUT: Duration = Duration::from_secs(30);

/// Tests name a token by a word, which is also its label.
pub fn token(name: &str) -> String {
    format!("secret-of-{name}")
}

pub fn hash(name: &str) -> String {
    hash_of(&token(name))
}

pub fn hash_of(plaintext: &str) -> String {
    format!("sha256:{}", hex::encode(Sha256::digest(plaintext)))
}

pub fn id(name: &str) -> String {
    hash(name)[7..23].to_owned()
}

pub fn entry(name: &str) -> Value {
    json!({ "label": name, "hash": hash(name) })
}

pub fn entry_with(name: &str, permissions: Value) -> Value {
    merged(entry(name), permissions)
}

/// A config with these admin tokens.
pub fn tokens(names: &[&str]) -> Value {
    json!({ "auth": { "admin_tokens": names.iter().map(|name| entry(name)).collect::<Value>() } })
}

pub fn merged(mut base: Value, more: Value) -> Value {
    match (base.as_object_mut(), more) {
        (Some(members), Value::Object(more)) => {
            for (key, value) in more {
                let old = members.remove(&key).unwrap_or_default();
                members.insert(key, merged(old, value));
            }
            base
        }
        (_, more) => more,
    }
}

pub fn in_seconds(seconds: i64) -> String {
    jiff::Timestamp::from_second(jiff::Timestamp::now().as_second() + seconds).unwrap().to_string()
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TEST_TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}
