//! Non-conforming HTTP that real peers send. `tests/interop/test_like_nginx.py` compares more cases with nginx.

use serde_json::json;

use crate::proxy::before;
use crate::support::*;

fn latin1(text: &str) -> Vec<u8> {
    text.chars().map(|character| character as u8).collect()
}

#[test]
fn a_target_is_forwarded_as_sent() {
    let upstream = MockUpstream::new();
    let gate = WorkDir::new().serve(&["--upstream", &upstream.url()]);
    for target in
        ["/api/v1/query?query=up{job=\"db\"}", "/q?a>1&b<2", "/q?caf\u{e9}", "/`a`/<b>/\u{e9}", "/q?"]
    {
        let mut client = Connection::to(gate.address);
        client.write(latin1(&format!("GET {target} HTTP/1.1\r\nHost: h\r\n\r\n")));
        assert_has(&upstream.accept_with_head().1, &[&format!("GET {target} HTTP/1.1\r\n")]);
    }
}

#[test]
fn a_latin1_path_is_checked_in_every_interpretation() {
    let rules = json!([{"path": "/", "access": "public"}, {"path": "/café", "access": "admin"}, {"path": "/admin", "access": "admin"}]);
    let gate = Gate::start(json!({"auth": {"required": true, "rules": rules}}));
    for (path, status) in
        [("/caf\u{e9}", 401), ("/CAF%C9/x", 401), ("/admin\u{a0}", 401), ("/a/..\u{85}", 400)]
    {
        let mut client = Connection::to(gate.address);
        client.write(latin1(&format!("GET {path} HTTP/1.1\r\nHost: h\r\n\r\n")));
        assert_eq!(client.response().unwrap().status, status, "{path}");
    }
}

#[test]
fn header_name_case_is_preserved_in_both_directions() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let handshake =
        [("Connection", "Upgrade"), ("Upgrade", "websocket"), ("Sec-WebSocket-Key", "k"), ("x-ODD", "1")];
    let mut client = gate.get("/").by("a").headers(&handshake).open();
    let (mut server, head) = upstream.accept_with_head();
    assert_has(
        &head,
        &[
            "\nHost: ",
            "\nUpgrade: websocket",
            "\nConnection: Upgrade",
            "\nSec-WebSocket-Key: k",
            "\nx-ODD: 1",
        ],
    );
    server.write("HTTP/1.1 200 OK\r\nETag: x\r\ncontent-LENGTH: 0\r\n\r\n");
    assert_has(&client.raw_head(), &["\nETag: x", "\ncontent-LENGTH: 0"]);
}

#[test]
fn a_malformed_response_is_normalized_unless_its_length_is_ambiguous() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let links = "Link: </a>\r\n".repeat(120);
    for (fields, expected) in [
        ("X-Build : 7\r\n", Some("X-Build: 7\r\n")),
        ("no colon\r\nX-Build: 7\r\n", Some("OK\r\nX-Build: 7\r\n")),
        ("X-Long: a\r\n\tb\r\nX-Odd: a\x01b\r\n", Some("X-Long: a b\r\nX-Odd: a b\r\n")),
        (&links, Some(&links)),
        ("Content-Length : 1\r\n", None),
        ("Transfer-Encoding : chunked\r\n", None),
        ("X: a\r\n Transfer-Encoding: chunked\r\n", None),
        ("Transfer-Encoding chunked\r\n", None),
        ("X: a\rContent-Length: 1\r\n", None),
    ] {
        let mut client = gate.get("/").by("a").open();
        upstream
            .accept()
            .write(format!("HTTP/1.1 200 OK\r\n{fields}Content-Length: 2\r\nConnection: close\r\n\r\nhi"));
        assert_has(&client.raw_head(), &[expected.unwrap_or("502 Bad Gateway")]);
    }
}

#[test]
fn a_redirect_to_the_upstream_is_rewritten_with_the_forwarded_scheme() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let secure = upstream.url().replace("http:", "HTTPS:");
    for (scheme, location) in [("https", "/mcp/".to_owned()), ("http", format!("{secure}/mcp/"))] {
        let mut client = gate.get("/mcp").by("a").header("X-Forwarded-Proto", scheme).open();
        let fields = format!("Location: {secure}/mcp/\r\nRefresh: 1; url={}/later", upstream.url());
        upstream.accept().write(format!("HTTP/1.0 307 Go\r\n{fields}\r\n\r\n"));
        let response = client.response().unwrap();
        assert_eq!(
            (response.location(), response.header("refresh")),
            (location.as_str(), Some("1; url=/later"))
        );
    }
}

#[test]
fn a_request_must_name_one_valid_host() {
    let gate = Gate::start(json!({}));
    let status = |head: &str| {
        let mut client = Connection::to(gate.address);
        client.write(format!("GET {head}\r\n\r\n"));
        client.response().unwrap().status
    };
    for host in ["", "a/b", "a b", "a..b", "a:b", "u@a", "[::1", "a,b", "a:1:2"] {
        assert_eq!(status(&format!("/ HTTP/1.1\r\nHost: {host}")), 400, "{host}");
    }
    assert_eq!(["/ HTTP/1.1", "http://user:pw@a/ HTTP/1.1\r\nHost: a"].map(status), [400, 400]);
    assert_eq!(
        ["/ HTTP/1.0", "http://a?b HTTP/1.1\r\nHost: b", "/api/v1/healthz HTTP/1.1"].map(status),
        [200; 3]
    );
    gate.expect_log("GET /: The request must name one host");
}
