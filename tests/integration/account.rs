//! The password account.

use serde_json::{Value, json};

use crate::keys::{STATE, stateful};
use crate::support::*;

pub fn with_password(config: Value) -> Value {
    stateful(merged(config, json!({"auth": {"password": {"enabled": true}}})))
}

pub fn setup(gate: &Gate) -> Request {
    gate.post("/api/auth/setup").json(json!({"username": "ada", "password": "café horse"}))
}

fn login(gate: &Gate, username: &str, password: &str) -> RawResponse {
    gate.post("/api/auth/login").json(json!({"username": username, "password": password})).send()
}

#[test]
fn with_public_read_a_write_needs_setup_and_then_a_credential() {
    let rules = json!({"auth": {"rules": [{"path": "/", "methods": ["GET", "HEAD"], "access": "public"}]}});
    let gate = Gate::start(with_password(merged(tokens(&["a"]), rules)));
    let me = || gate.get("/api/auth/me");
    assert_eq!(me().send().json(), json!({"user": null, "setupRequired": true}));
    assert_eq!((gate.get("/x").status(), gate.post("/x").by("a").status()), (200, 200));
    for request in [gate.post("/x"), gate.get("/api/auth/keys")] {
        assert_eq!(request.send().status_and_error(), (403, "setup_required".into()));
    }
    assert_has(
        &gate.get(gate.get("/auth/tokens").navigating().send().location()).send().body,
        &["Create account"],
    );

    let created = setup(&gate).send();
    assert_eq!((created.status, created.json()), (201, json!({"username": "ada"})));
    assert_eq!(
        [gate.get("/x"), gate.post("/x"), gate.get("/api/auth/keys"), setup(&gate)]
            .map(|request| request.status()),
        [200, 401, 401, 403]
    );
    let cookie = created.cookie().unwrap();
    assert_eq!(me().cookie(&cookie).send().json()["user"]["name"], "ada");
    assert_eq!(gate.post("/x").cookie(&cookie).send().received()["x-auth-request-user"], "ada");
    assert!(!gate.dir.read(STATE).contains("horse") && gate.dir.read(STATE).contains("$argon2id$"));
}

#[test]
fn exactly_one_concurrent_setup_succeeds() {
    let dir = WorkDir::with(&with_password(json!({})));
    let gates = [dir.serve(&[]), dir.serve(&[])];
    let mut calls: Vec<_> = (0..8)
        .map(|n| {
            gates[n % 2]
                .post("/api/auth/setup")
                .json(json!({"username": format!("u{n}"), "password": "long enough"}))
                .open()
        })
        .collect();
    let statuses: Vec<u16> = calls.iter_mut().map(|call| call.response().unwrap().status).collect();
    assert_eq!(statuses.iter().filter(|&&status| status == 403).count(), 7, "{statuses:?}");
    let winner = statuses.iter().position(|&status| status == 201).unwrap();
    assert_eq!(login(&gates[winner % 2], &format!("u{winner}"), "long enough").status, 200);
}

#[test]
fn a_remote_caller_needs_the_code_or_an_admin_token() {
    let config = with_password(
        json!({"auth": {"admin_tokens": [entry("a"), entry_with("w", json!({"role": "write"}))]}}),
    );
    let gate = Gate::start(config.clone());
    for header in [
        ("X-Forwarded-For", "127.0.0.1"),
        ("Forwarded", "for=x"),
        ("X-Real-IP", "192.0.2.1"),
        ("Host", "rebound.example"),
        ("Origin", "http://example.com"),
    ] {
        assert_eq!(setup(&gate).headers(&[header]).by("w").status(), 403, "{header:?}");
    }
    let mut through_nginx = Connection::to(gate.address);
    through_nginx.write(String::from_utf8(setup(&gate).bytes()).unwrap().replace("HTTP/1.1", "HTTP/1.0"));
    assert_eq!(through_nginx.response().unwrap().status, 403);

    let with_code = |code: &str| {
        let body = json!({"username": "ada", "password": "long enough", "setupCode": code});
        gate.post("/api/auth/setup").header("Host", "gate.example").json(body).status()
    };
    let code = gate.log().split("setupCode=\"").nth(1).unwrap()[..20].to_owned();
    assert_eq!([with_code(""), with_code(&code[1..]), with_code(&code)], [403, 403, 201]);
    assert_eq!(setup(&Gate::start(config)).header("Host", "gate.example").by("a").status(), 201);
}

#[test]
fn sign_in_change_of_password_and_sign_out() {
    let gate = Gate::start(with_password(tokens(&["a"])));
    assert_eq!(
        gate.post("/api/auth/setup").json(json!({"username": "ada", "password": "short"})).status(),
        400
    );
    let first = setup(&gate).send().cookie().unwrap();
    let (wrong_name, wrong_password) = (login(&gate, "bob", "café horse"), login(&gate, "ada", "wrong"));
    assert_eq!((wrong_name.status, wrong_name.cookie(), &wrong_name.body), (401, None, &wrong_password.body));
    let second = login(&gate, " Ada", "cafe\u{301} horse").cookie().unwrap();

    let change = |current: &str| {
        gate.request("PUT", "/api/auth/password")
            .json(json!({"currentPassword": current, "newPassword": "new password"}))
    };
    assert_eq!(
        [change("café horse"), change("café horse").by("a"), change("wrong").cookie(&second)]
            .map(|request| request.status()),
        [401, 403, 401]
    );
    let third = change("café horse").cookie(&second).send().cookie().unwrap();
    let statuses = || [&first, &second, &third].map(|cookie| gate.get("/x").cookie(cookie).status());
    assert_eq!(statuses(), [401, 401, 200]);
    assert_eq!(
        [login(&gate, "ada", "café horse").status, login(&gate, "ada", "new password").status],
        [401, 200]
    );
    assert_eq!(gate.post("/api/auth/logout").cookie(&third).send().json(), json!({"ok": true}));
    assert_eq!(statuses(), [401; 3]);
    assert!((0..12).any(|_| login(&gate, "ada", "guess").status == 429));
}

#[test]
fn reset_password_restores_access() {
    let gate = Gate::start(with_password(json!({})));
    let reset = |input: &str| finish(&mut gate.dir.command(&["auth", "reset-password"]), input.as_bytes());
    assert_has(&reset("").err, &["--username"]);
    let cookie = setup(&gate).send().cookie().unwrap();
    assert_eq!([reset("short\n").code, reset("piped in here\r\n").code], [Some(2), Some(0)]);
    // A proxied request would be cut if it were under way just then.
    eventually("the old cookie dies", || gate.get("/api/auth/verify").cookie(&cookie).status() == 401);
    assert_eq!(gate.get("/x").cookie(&cookie).status(), 401);
    assert_eq!(login(&gate, "ada", "piped in here").status, 200);
    let made_up = reset("").out;
    gate.send_sighup();
    assert_eq!(login(&gate, "ada", made_up.split_whitespace().last().unwrap()).status, 200);
}

#[test]
fn disabling_passwords_revokes_sessions_and_frees_the_routes() {
    let gate = Gate::unwatched(with_password(tokens(&["a"])));
    let cookie = setup(&gate).send().cookie().unwrap();
    gate.reload_to(stateful(tokens(&["a"])));
    assert_eq!(gate.get("/x").cookie(&cookie).status(), 401);
    assert_eq!(setup(&gate).by("a").send().json()["target"], "/api/auth/setup");
    assert!(gate.get("/api/auth/openapi.json").by("a").send().json()["paths"]["/api/auth/setup"].is_null());
    assert_has(
        &WorkDir::with(&json!({"auth": {"password": {"enabled": true}}})).run(&["check"]).err,
        &["server.state_dir"],
    );
}

/// Every later release must pass this with the fixture unchanged.
#[test]
fn a_version_1_state_opens_whole_and_unchanged() {
    let sample = include_str!("../fixtures/state-v1.json");
    let dir = WorkDir::with(&with_password(json!({"auth": {"session": {"max_age": "100y"}}})));
    std::fs::create_dir(dir.path("state")).unwrap();
    dir.write(STATE, sample);
    let gate = dir.serve(&[]);
    let cookies: Value = serde_json::from_str(include_str!("../fixtures/state-v1-cookies.json")).unwrap();
    let status = |name: &str| gate.get("/x").cookie(cookies[name].as_str().unwrap()).status();
    assert_eq!(["account", "signed_out", "key"].map(status), [200, 401, 200]);
    assert_eq!(login(&gate, "ada", "fixture password").status, 200);
    assert_eq!(
        [("GET", "/x"), ("GET", "/y"), ("PUT", "/x")]
            .map(|(method, path)| gate.request(method, path).by("fixture").status()),
        [200, 403, 403]
    );
    assert_eq!(dir.read(STATE), sample);
}

#[test]
fn a_slow_setup_request_fails_once_its_token_is_revoked() {
    let gate = Gate::start(with_password(tokens(&["a", "b"])));
    let body = json!({"username": "ada", "password": "long enough"}).to_string();
    let head = gate.post("/api/auth/setup").by("a").header("Via", "proxy").header("Expect", "100-continue");
    let mut held = head.header("Content-Length", body.len().to_string()).open();
    assert_has(&held.raw_head(), &["100 Continue"]);
    gate.dir.configure(&with_password(tokens(&["b"])));
    eventually("the revocation", || !gate.admits("a"));
    held.write(body);
    assert_eq!(held.response().unwrap().status, 401);
    assert_eq!(gate.get("/api/auth/me").send().json()["setupRequired"], true);
}
