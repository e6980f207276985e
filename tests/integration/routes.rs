//! Every route, in every mode, by every kind of caller.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::account::with_password;
use crate::oauth::{connect, with_oauth};
use crate::support::*;

/// The features that are on, and the config. The provider is never contacted.
fn modes() -> Vec<(&'static [&'static str], Value)> {
    let oidc = json!({"issuer": Upstream::shared().url(), "client_id": "gate"});
    let logto = json!({"logto": {"endpoint": Upstream::shared().url(), "app_id": "m2m", "app_secret_file": "secret"}});
    let with_oidc = |oidc: Value| crate::keys::stateful(json!({"auth": {"oidc": oidc}}));
    vec![
        (&["core"], json!({})),
        (&["core", "users", "password"], with_password(json!({}))),
        (&["core", "users", "oidc"], with_oidc(oidc.clone())),
        (&["core", "users", "oidc", "logto"], with_oidc(merged(oidc, logto))),
        (&["core", "oauth"], with_oauth(json!({}))),
    ]
}

fn table() -> impl Iterator<Item = Vec<&'static str>> {
    include_str!("../routes.txt")
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.split_whitespace().collect())
}

fn basic(password: &str) -> String {
    format!("Authorization: Basic {}", STANDARD.encode(format!("x:{password}")))
}

#[test]
fn no_route_is_reachable_with_less_than_it_needs_and_a_feature_that_is_off_claims_none() {
    let list = [
        entry("a"),
        entry_with("read", json!({"role": "read"})),
        entry_with("write", json!({"role": "write"})),
        entry_with("scoped", json!({"paths": ["/"]})),
        entry_with("one-service", json!({"services": ["default"]})),
        entry_with("one-tool", json!({"tools": ["search"]})),
        entry_with("link", json!({"role": "write", "paths": ["/"], "in_url": true})),
    ];
    for (features, config) in modes() {
        for is_locked in [false, true] {
            // Everything is public to the upstream, which must open none of the gate's own routes.
            let auth = json!({"required": true, "admin_tokens": if is_locked { &[][..] } else { &list }, "rules": [{"path": "/", "access": "public"}]});
            let dir = WorkDir::with(&merged(config.clone(), json!({ "auth": auth })));
            dir.write("secret", "m2m");
            let gate = dir.serve(&["--upstream", &Upstream::shared().url()]);
            let mut strangers = vec![
                String::new(),
                "Authorization: Bearer wrong".to_owned(),
                format!("Cookie: tokengate_session={}.AAAA", id("a")),
                basic("wrong"),
                format!("?access_token={}", token("a")),
            ];
            let mut non_admins = Vec::new();
            if is_locked {
                strangers.push(format!("X-API-Key: {}", token("a")));
            } else {
                strangers.extend(
                    features
                        .contains(&"oauth")
                        .then(|| format!("Authorization: Bearer {}", connect(&gate, "a", &[]).0)),
                );
                non_admins.push(format!("?access_token={}", token("link")));
                for name in ["read", "write", "scoped", "one-service", "one-tool"] {
                    non_admins.extend([
                        basic(&token(name)),
                        format!("X-API-Key: {}", token(name)),
                        format!("Cookie: {}", gate.cookie_for(name)),
                    ]);
                }
            }
            for row in table() {
                let (path, need) = (row[0].replace("{id}", &id("a")), row[1]);
                if !features.contains(&row[2]) {
                    assert_eq!(gate.get(&path).send().json()["target"], path);
                    continue;
                }
                assert!(!gate.get(&path).send().body.contains("\"target\""), "{path} reached the upstream");
                let too_weak = strangers
                    .iter()
                    .filter(|_| need != "nothing")
                    .chain(non_admins.iter().filter(|_| need == "admin"));
                for (credential, method) in too_weak.flat_map(|credential| {
                    ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"]
                        .map(|method| (credential, method))
                }) {
                    let query = if credential.starts_with('?') { credential } else { "" };
                    let request = gate
                        .request(method, &format!("{path}{query}"))
                        .headers(credential.split_once(": ").as_slice());
                    assert!(
                        matches!(request.status(), 401 | 403),
                        "{method} {path} with {credential:?} in {features:?}"
                    );
                }
            }
        }
    }
}

#[test]
fn in_open_mode_no_route_makes_a_credential() {
    let gate = WorkDir::with(&with_oauth(tokens(&[]))).serve(&[]);
    let state = gate.dir.read(crate::keys::STATE);
    for row in table() {
        let post = || gate.post(row[0]);
        for response in [
            post().json(json!({"name": "x", "token": "x"})),
            post().form(&[("name", "x"), ("role", "admin"), ("decision", "allow")]),
        ]
        .map(|request| request.send())
        {
            assert!(
                !response.body.contains("tg_")
                    && response.cookie().is_none_or(|cookie| cookie.ends_with('=')),
                "{row:?}"
            );
        }
    }
    assert_eq!(gate.dir.read(crate::keys::STATE), state);
}
