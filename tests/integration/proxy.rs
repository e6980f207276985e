//! How the proxy rewrites requests and responses, and how it handles a failing upstream.

use serde_json::json;

use crate::support::*;

pub fn before(upstream: &MockUpstream) -> Gate {
    WorkDir::with(&unwatched(tokens(&["a", "b"]))).serve(&["--upstream", &upstream.url()])
}

#[test]
fn the_upstream_gets_the_identity_but_no_credential_or_hop_header() {
    let gate = Gate::start(merged(tokens(&["a"]), json!({"server": {"trusted_proxies": []}})));
    let request = gate.post("/x").by("a").body("hello").headers(&[
        ("Host", "llm.example"),
        ("X-API-Key", &token("a")),
        ("Connection", "X-Hop, X-Auth-Request-User, X-Forwarded-For"),
        ("X-Hop", "1"),
        ("Keep-Alive", "timeout=5"),
        ("Proxy-Authorization", "Basic eDp5"),
        ("Upgrade", "h2c"),
        ("X-Forwarded-For", "192.0.2.1"),
        ("X_Forwarded_Proto", "https"),
        ("X-Forwarded-User", "root"),
        ("X-Real-IP", "192.0.2.1"),
        ("Forwarded", "for=192.0.2.1"),
        ("X-Kept", "yes"),
    ]);
    let response = request.send();
    let expected = json!({
        "host": Upstream::shared().0, "content-length": "5", "x-kept": "yes",
        "x-forwarded-for": "127.0.0.1", "x-forwarded-proto": "http", "x-forwarded-host": "llm.example",
        "x-auth-request-user": "a", "x-auth-request-role": "admin",
    });
    assert_eq!((response.received(), &response.json()["body"]), (expected, &json!("hello")));
}

#[test]
fn a_trusted_proxys_headers_are_used_and_the_host_can_be_kept() {
    let gate = Gate::start(json!({"upstream": {"preserve_host": true}}));
    let headers = [
        ("Host", "inner"),
        ("X-Forwarded-For", "192.0.2.1"),
        ("X-Forwarded-Proto", "https"),
        ("X-Forwarded-Host", "outer"),
        ("X-Auth-Request-User", "root"),
    ];
    let expected = json!({"host": "inner", "x-forwarded-for": "192.0.2.1, 127.0.0.1", "x-forwarded-proto": "https", "x-forwarded-host": "outer"});
    assert_eq!(gate.get("/x").headers(&headers).send().received(), expected);
}

#[test]
fn with_own_authorization_a_foreign_bearer_is_the_upstreams() {
    let gate = Gate::start(merged(tokens(&["a"]), json!({"upstream": {"own_authorization": true}})));
    let received = gate.get("/x").cookie(&gate.cookie_for("a")).bearer("theirs").send().received();
    assert_eq!((&received["authorization"], &received["cookie"]), (&json!("Bearer theirs"), &json!(null)));
    assert!(gate.get("/x").by("a").send().received()["authorization"].is_null());
    assert_eq!(gate.get("/x").bearer("theirs").status(), 401);
}

#[test]
fn a_base_path_is_added_and_taken_out_of_redirects() {
    let gate = WorkDir::new().serve(&["--upstream", &format!("{}/base/", Upstream::shared().url())]);
    assert_eq!(gate.get("/a%2Fb?c").send().json()["target"], "/base/a%2Fb?c");

    let upstream = MockUpstream::new();
    let gate = WorkDir::new().serve(&["--upstream", &format!("{}/base", upstream.url())]);
    for (sent, expected) in [
        (format!("{}/base/x?y", upstream.url()), "/x?y"),
        ("/base//example.com".to_owned(), "/example.com"),
        ("/basement".to_owned(), "/basement"),
        ("https://example.com/base".to_owned(), "https://example.com/base"),
    ] {
        let mut client = gate.get("/").open();
        upstream.accept().write(format!(
            "HTTP/1.1 302 Found\r\nLocation: {sent}\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"
        ));
        assert_eq!(client.response().unwrap().location(), expected);
    }
}

#[test]
fn trailers_pass_both_ways_but_cannot_claim_an_identity() {
    let gate = Gate::start(tokens(&["a"]));
    let announced =
        [("Transfer-Encoding", "chunked"), ("Trailer", "X-Sum, X-Auth-Request-User, X-HTTP-Method")];
    for address in [gate.address, layered(&gate.dir, app())] {
        let mut client = Request::new(address, "GET", "/x").by("a").headers(&announced).open();
        client.write("2\r\nhi\r\n0\r\nX-Sum: 1\r\nX-Auth-Request-User: root\r\nX-HTTP-Method: PUT\r\nX-API-Key: k\r\n\r\n");
        let received = client.response().unwrap().json();
        assert_eq!((&received["body"], &received["trailers"]), (&json!("hi"), &json!({"x-sum": "1"})));
    }

    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let mut client = gate.get("/").by("a").header("TE", "trailers").open();
    upstream.accept().write("HTTP/1.1 200 OK\r\nTrailer: X-Sum\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nX-Sum: 2\r\n\r\n");
    let response = client.response().unwrap();
    assert_eq!((response.body.as_str(), response.header("x-sum")), ("hi", Some("2")));
}

#[test]
fn a_denial_is_sent_before_100_continue() {
    let gate = Gate::start(tokens(&["a"]));
    let upload = gate.post("/x").headers(&[("Content-Length", "2"), ("Expect", "100-continue")]);
    assert_eq!(upload.open().head().unwrap().status, 401);
    let mut allowed = upload.by("a").open();
    assert_eq!(allowed.head().unwrap().status, 100);
    allowed.write("hi");
    assert_eq!(allowed.response().unwrap().json()["body"], "hi");
}

#[test]
fn upstream_connections_are_kept_alive() {
    let gate = Gate::start(json!({}));
    let mut client = Connection::to(gate.address);
    let requests = [gate.get("/x"), gate.post("/x").body("x".repeat(500_000))];
    let mut peers: Vec<_> = requests
        .iter()
        .cycle()
        .take(20)
        .map(|request| client.exchange(request).unwrap().json()["peer"].clone())
        .collect();
    peers.dedup();
    assert!(peers.len() <= 2, "{peers:?}");
}

#[test]
fn an_upstream_that_is_down_or_violates_the_protocol_is_a_502() {
    // Nothing listens on a port that is bound to a connected socket.
    let taken = std::net::TcpStream::connect(Upstream::shared().0).unwrap();
    let gate = WorkDir::new().serve(&["--upstream", &format!("http://{}", taken.local_addr().unwrap())]);
    assert_eq!(gate.get("/").send().status_and_error(), (502, "bad_gateway".into()));
    gate.expect_log("Connection refused");

    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    for answer in [
        "",
        "garbage\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nhi",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: h2c\r\nConnection: upgrade\r\n\r\n",
    ] {
        let mut client =
            gate.get("/").by("a").headers(&[("Connection", "upgrade"), ("Upgrade", "h2c")]).open();
        upstream.accept().write(answer);
        assert_eq!(client.response().unwrap().status, 502, "{answer}");
    }
}

#[test]
fn a_truncated_upstream_response_does_not_look_complete() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    for start in ["Content-Length: 10\r\n\r\nhalf", "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"] {
        let mut client = gate.get("/").by("a").open();
        upstream.accept().write(format!("HTTP/1.1 200 OK\r\n{start}"));
        assert!(client.response().is_err());
    }
}

#[test]
fn a_closed_or_desynced_upstream_connection_is_not_reused() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let ok = |body: &str| format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    let mut client = gate.get("/").by("a").open();
    let mut spoiled = upstream.accept();
    spoiled.write(ok("first") + &ok("meant for nobody"));
    assert_eq!(client.response().unwrap().body, "first");

    for body in ["second", "third"] {
        client.write(gate.post("/").by("b").bytes());
        let mut fresh = upstream.accept();
        fresh.write(ok(body));
        assert_eq!(client.response().unwrap().body, body);
        drop(fresh);
        assert_eq!(client.exchange(&gate.get("/api/v1/healthz")).unwrap().status, 200);
    }
}

#[test]
fn two_hosts_are_rejected_and_connection_cannot_strip_content_length() {
    let gate = Gate::start(tokens(&["a"]));
    let public = || gate.post("/pub/api/v1/x");
    assert_eq!(public().headers(&[("Host", "a"), ("Host", "b")]).status(), 400);
    assert_eq!(gate.request("CONNECT", "localhost:22").by("a").status(), 400);
    let hidden = "GET /admin HTTP/1.1\r\nHost: x\r\n\r\n";
    assert_eq!(public().header("Connection", "Content-Length").body(hidden).send().json()["body"], hidden);
}
