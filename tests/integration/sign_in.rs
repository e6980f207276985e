//! Signing in and out, by JSON and by form.

use serde_json::json;

use crate::support::*;

fn submit(gate: &Gate, target: &str) -> Request {
    gate.post(target).form(&[("token", &format!(" \u{200b}{}\r\n", token("a")))])
}

#[test]
fn a_session_starts_and_ends() {
    let gate = Gate::start(tokens(&["a"]));
    let wrong = gate.post("/api/v1/session").json(json!({"token": "wrong"})).send();
    assert_eq!((wrong.status_and_error(), wrong.cookie()), ((401, "unauthorized".into()), None));
    assert_eq!(gate.post("/api/v1/session").json(json!({"token": ""})).status(), 401);
    for body in ["", "{", "{}", r#"["secret-of-a"]"#, r#"{"token": ["secret-of-a"]}"#] {
        let response = gate.post("/api/v1/session").body(body).send();
        assert_eq!(response.status_and_error(), (400, "invalid_request".into()));
        assert!(!response.body.contains("secret-of"));
    }

    let cookie = gate.cookie_for("a");
    assert_eq!(gate.get("/api/v1/whoami").cookie(&cookie).send().json()["label"], "a");
    assert_eq!(gate.get("/logout").cookie(&cookie).send().cookie(), None);
    let ended = gate.request("DELETE", "/api/v1/session").cookie(&cookie).send();
    assert_eq!(ended.json(), json!({"authenticated": false, "mode": "token"}));
    assert_has(ended.header("set-cookie").unwrap(), &["tokengate_session=;", "Max-Age=0"]);
}

#[test]
fn a_deep_link_survives_exactly() {
    let gate = Gate::start(tokens(&["a"]));
    for link in ["/graph?a=1&b=2", "/a%2Fb?q=x%20y+z&next=/other", "/"] {
        let login = gate.get(link).navigating().cookie("tokengate_session=stale").send();
        assert_eq!(submit(&gate, login.location()).send().location(), link);
    }
}

#[test]
fn next_is_not_an_open_redirect() {
    let gate =
        Gate::start(merged(tokens(&["a"]), json!({"auth": {"session": {"cookie_domain": "corp.test"}}})));
    let lands = |next: &str| {
        gate.post("/login").form(&[("token", &token("a")), ("next", next)]).send().location().to_owned()
    };
    for next in [
        "//example.com",
        "/\\example.com",
        "/\t/example.com",
        "https://example.com",
        "javascript:alert(1)",
        "example.com",
        "https://corp.test.example.com",
        "https://notcorp.test",
        "https://corp.test@example.com",
        "https://corp.test:1@example.com",
        "https://example.com\\.corp.test",
        "https://example.com#.corp.test",
        " //example.com",
        "/a\r\nSet-Cookie: x=y",
    ] {
        assert_eq!(lands(next), "/", "{next}");
    }
    assert_eq!(lands("https://app.corp.test:8443/x?y"), "https://app.corp.test:8443/x?y");
}

#[test]
fn a_sub_path_works_whether_or_not_the_proxy_in_front_strips_it() {
    let gate =
        Gate::start(merged(tokens(&["a"]), json!({"server": {"public_url": "http://example.test/prom/"}})));
    for prefix in ["", "/prom"] {
        let refused = gate.get(&format!("{prefix}/graph?a=1")).navigating().send();
        assert_eq!(refused.location(), "/prom/login?next=%2Fprom%2Fgraph%3Fa%3D1");
        assert_has(&gate.get(&format!("{prefix}/login")).send().body, &["href=\"/prom/auth/style.css\""]);
        assert_eq!(submit(&gate, &format!("{prefix}/login")).send().location(), "/prom/");
    }
}

#[test]
fn csrf_cannot_sign_in_or_out_or_write_with_the_cookie() {
    let gate = Gate::start(tokens(&["a"]));
    let (cookie, own) = (gate.cookie_for("a"), gate.url());
    let guarded = [
        gate.post("/api/v1/session").json(json!({"token": token("a")})),
        submit(&gate, "/login"),
        gate.request("DELETE", "/api/v1/session"),
        gate.post("/logout"),
        gate.post("/x").cookie(&cookie),
        gate.post("/api/auth/reload").cookie(&cookie),
        gate.get("/x").cookie(&cookie).header("Upgrade", "websocket"),
    ];
    for (headers, is_refused) in [
        (&[("Sec-Fetch-Site", "cross-site"), ("Origin", own.as_str())][..], true),
        (&[("Sec-Fetch-Site", "same-site"), ("Origin", "http://127.0.0.1:1")], true),
        (&[("Origin", "http://example.com")], true),
        (&[("Origin", "null")], true),
        (&[("Sec-Fetch-Site", "same-origin")], false),
        (&[("Origin", &own)], false),
        (&[], false),
    ] {
        for request in &guarded {
            assert_eq!(request.clone().headers(headers).status() == 403, is_refused, "{headers:?}");
        }
        assert_eq!(gate.get("/x").cookie(&cookie).headers(headers).status(), 200);
        assert_eq!(gate.post("/x").by("a").headers(headers).status(), 200);
    }
    let public = gate.post("/pub/api/v1/x").cookie(&cookie).header("Sec-Fetch-Site", "cross-site").send();
    assert!(public.received()["x-auth-request-user"].is_null());
}

#[test]
fn guessing_is_throttled_but_never_locks_out_a_header_token() {
    let gate = Gate::start(merged(tokens(&["a"]), json!({"server": {"trusted_proxies": []}})));
    let guess = |n: u8| {
        gate.post("/api/v1/session")
            .header("X-Forwarded-For", format!("192.0.2.{n}"))
            .json(json!({"token": "no"}))
            .send()
    };
    let throttled = (0..20).map(guess).find(|response| response.status != 401).unwrap();
    assert_eq!(throttled.status_and_error(), (429, "too_many_requests".into()));
    assert!(throttled.header("retry-after").unwrap().parse::<u8>().unwrap() > 0);
    assert!(gate.admits("a"));
}

#[test]
fn behind_a_trusted_proxy_each_client_has_its_own_throttle() {
    let gate = Gate::start(tokens(&["a"]));
    let guess =
        |hops: String| gate.post("/login").header("X-Forwarded-For", hops).form(&[("token", "no")]).status();
    assert!((0..20).any(|n| guess(format!("198.51.100.{n}, 192.0.2.1, 127.0.0.2")) == 429));
    // Two addresses, since one in 16,384 shares a slot with the guesser.
    assert!((2..4).any(|n| guess(format!("192.0.2.{n}")) == 401));
}
