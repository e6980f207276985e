//! `/api/auth/verify` by itself. `tests/peers` runs it behind nginx and Caddy.

use serde_json::json;

use crate::access::ruled;
use crate::support::*;

fn ask(gate: &Gate, query: &str, method: &str, uri: &str) -> Request {
    gate.get(&format!("/api/auth/verify{query}"))
        .headers(&[("X-Forwarded-Method", method), ("X-Forwarded-Uri", uri)])
}

#[test]
fn it_judges_the_forwarded_request_and_always_sends_every_identity_header() {
    let gate = Gate::start(ruled());
    let identity = |reply: Reply| {
        ["user", "role", "email"]
            .map(|part| reply.header(&format!("x-auth-request-{part}")).unwrap().to_owned())
    };
    assert_eq!(identity(ask(&gate, "", "GET", "/x").by("read").send()), ["read", "read", ""]);
    assert_eq!(identity(ask(&gate, "", "GET", "/site").send()), ["", "", ""]);
    assert_eq!(ask(&gate, "", "DELETE", "/x").by("read").status(), 403);
    assert_eq!(ask(&gate, "", "GET", "/api/v1/healthz").status(), 401);
    for uri in ["/site/../x", "/site#/../x", "http://elsewhere/site", "site"] {
        assert_eq!(ask(&gate, "", "GET", uri).by("admin").status(), 403, "{uri}");
    }
}

#[test]
fn a_call_that_does_not_say_what_it_is_about_needs_admin() {
    let gate = Gate::start(ruled());
    for request in [
        gate.get("/api/auth/verify"),
        gate.get("/api/auth/verify").headers(&[("X-Forwarded-Uri", "/site"), ("X-Original-Method", "GET")]),
        gate.get("/api/auth/verify").headers(&[("X-Forwarded-Method", "GET"), ("X-Original-URL", "/site")]),
        ask(&gate, "", "GET", "/site").header("X-Forwarded-Uri", "/site/admin"),
    ] {
        assert_eq!(
            ["", "write", "scoped", "admin"].map(|name| request.clone().by(name).status()),
            [401, 403, 403, 200]
        );
    }
}

#[test]
fn it_answers_from_the_head_without_waiting_for_a_body() {
    let gate = Gate::start(ruled());
    assert_eq!(ask(&gate, "", "PUT", "/x").by("write").header("Content-Length", "999999").status(), 200);
}

#[test]
fn only_a_navigation_is_redirected_and_only_on_request() {
    let gate = Gate::start(ruled());
    let sent_on = ask(&gate, "?redirect=1", "GET", "/graph?a=1&b=2").navigating().send();
    assert_eq!((sent_on.status, sent_on.location()), (302, "/login?next=%2Fgraph%3Fa%3D1%26b%3D2"));
    assert_eq!(ask(&gate, "", "GET", "/graph").navigating().status(), 401);
    assert_eq!(ask(&gate, "?redirect=1", "GET", "/graph").status(), 401);
    assert_eq!(ask(&gate, "?redirect=1", "POST", "/graph").navigating().status(), 401);
}

#[test]
fn one_sign_in_page_serves_a_whole_cookie_domain() {
    let shared = json!({"server": {"public_url": "https://auth.corp.test"}, "auth": {"session": {"cookie_domain": ".corp.test"}}});
    let gate = Gate::start(merged(tokens(&["a"]), shared));
    let from = |host: &str| {
        let request = ask(&gate, "?redirect=1", "GET", "/x").navigating();
        request
            .headers(&[("X-Forwarded-Host", host), ("X-Forwarded-Proto", "https")])
            .send()
            .location()
            .to_owned()
    };
    assert_eq!(from("app.corp.test"), "https://auth.corp.test/login?next=https%3A%2F%2Fapp.corp.test%2Fx");
    assert_eq!(from("example.com"), "/login?next=%2Fx");
    let signed_in =
        gate.post("/login").header("Host", "auth.corp.test").form(&[("token", &token("a"))]).send();
    assert_has(signed_in.header("set-cookie").unwrap(), &["; Domain=corp.test; Secure"]);
}
