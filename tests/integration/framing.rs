//! HTTP/1.1 message framing and request smuggling, on both sides of the proxy.

use std::io::Write;
use std::net::Shutdown;

use serde_json::json;

use crate::proxy::before;
use crate::support::*;

const HIDDEN: &str = "GET /pub/api/v1/hidden HTTP/1.1\r\nHost: x\r\n\r\n";

fn sending(gate: &Gate, bytes: impl AsRef<[u8]>) -> Connection {
    let mut client = Connection::to(gate.address);
    client.write(bytes);
    client
}

#[test]
fn an_ambiguous_head_is_rejected_with_the_reason_and_closes_the_connection() {
    let gate = Gate::start(json!({}));
    let (length, syntax) = ("one clear length", "not valid HTTP/1.1");
    for (version, fields, status, reason) in [
        ("1.1", "Content-Length: 1\r\nContent-Length: 2", 400, length),
        ("1.1", "Content-Length: 5\r\nTransfer-Encoding: chunked", 400, length),
        ("1.1", "Content-Length: +5", 400, length),
        ("1.1", "Content-Length: 5, 5", 400, length),
        ("1.1", "Content-Length:", 400, length),
        ("1.1", "Content-Length: 18446744073709551621", 400, length),
        ("1.1", "Transfer-Encoding: chunked, identity", 400, length),
        ("1.1", "Transfer-Encoding:", 400, length),
        ("1.0", "Transfer-Encoding: chunked", 400, length),
        ("1.1", "Transfer-Encoding: gzip, chunked", 501, "other than chunked"),
        ("1.1", "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked", 501, "other than chunked"),
        ("1.1", "Transfer-Encoding : chunked", 400, syntax),
        ("1.1", "X: a\r\n Transfer-Encoding: chunked", 400, syntax),
        ("1.1", "X: a\rTransfer-Encoding: chunked", 400, syntax),
        ("2.0", "X: a", 400, syntax),
    ] {
        let mut client =
            sending(&gate, format!("POST / HTTP/{version}\r\n{fields}\r\n\r\n0\r\n\r\n{HIDDEN}"));
        let response = client.response().unwrap();
        assert_eq!(
            (response.status_and_error(), client.rest()),
            ((status, "invalid_request".into()), String::new()),
            "{fields}"
        );
        assert_has(&response.body, &[reason]);
    }
    let tls_hello = b"\x16\x03\x01\x02\x00";
    assert_eq!(sending(&gate, tls_hello).response().unwrap().status, 400);
}

#[test]
fn ambiguous_chunks_are_rejected_and_close_the_connection() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let (long_extension, many_trailers) =
        (format!("1;{}\r\na\r\n0\r\n\r\n", "x".repeat(5000)), "a:\r\n".repeat(101));
    for chunks in [
        "1\na\r\n0\r\n\r\n",
        "1\r\na\n0\r\n\r\n",
        "1\r\nab\r\n0\r\n\r\n",
        "1;x\ny\r\na\r\n0\r\n\r\n",
        "1;x\ry\r\na\r\n0\r\n\r\n",
        "+1\r\na\r\n0\r\n\r\n",
        "0x1\r\na\r\n0\r\n\r\n",
        " 1\r\na\r\n0\r\n\r\n",
        "10000000000000001\r\na\r\n0\r\n\r\n",
        "\r\n\r\n",
        "0\r\n\n",
        "0\r\n",
        &long_extension,
        &format!("0\r\n{many_trailers}\r\n"),
    ] {
        let request = gate.post("/").by("a").header("Transfer-Encoding", "chunked");
        let mut client = sending(&gate, [&request.bytes(), chunks.as_bytes(), HIDDEN.as_bytes()].concat());
        assert_eq!((client.response().unwrap().status, client.rest()), (400, String::new()), "{chunks:?}");
        assert!(!upstream.accept().rest().contains("0\r\n"), "the upstream saw {chunks:?} end");
    }
}

#[test]
fn the_body_of_a_denied_request_cannot_smuggle_a_request() {
    let gate = Gate::start(tokens(&["a"]));
    let mut whole = gate.post("/x").body(HIDDEN).open();
    assert_eq!(whole.response().unwrap().status, 401);
    assert_eq!(whole.exchange(&gate.get("/next").by("a")).unwrap().json()["target"], "/next");

    let mut late = gate.post("/x").header("Content-Length", HIDDEN.len().to_string()).open();
    let refusal = late.response().unwrap();
    assert_eq!((refusal.status, refusal.header("connection")), (401, Some("close")));
    let _ = late.0.get_mut().write_all(HIDDEN.as_bytes());
    assert_eq!(late.rest(), "");
}

#[test]
fn pipelined_requests_are_each_authorized_and_answered_in_order() {
    let gate = Gate::start(tokens(&["a"]));
    let chunked = gate.post("/3").by("a").header("Transfer-Encoding", "chunked");
    let requests = [
        gate.post("/1").by("a").body("one").bytes(),
        b"\r\n".to_vec(),
        gate.get("/2").bytes(),
        chunked.bytes(),
        b"2;a=b\r\nth\r\n03\r\nree\r\n0\r\n\r\n".to_vec(),
        gate.get("/4").by("a").header("Connection", "close").bytes(),
        HIDDEN.into(),
    ];
    let mut client = sending(&gate, requests.concat());
    let responses = [(); 4].map(|()| client.response().unwrap().json());
    let received = responses.map(|response| json!([response["target"], response["body"], response["error"]]));
    let expected =
        json!([["/1", "one", null], [null, null, "unauthorized"], ["/3", "three", null], ["/4", "", null]]);
    assert_eq!((json!(received), client.rest()), (expected, String::new()));
}

#[test]
fn a_bodiless_response_keeps_its_content_length_and_both_connections() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let mut client = gate.request("HEAD", "/").by("a").open();
    let mut server = upstream.accept();
    for (answer, status, length) in [
        ("200 OK\r\nContent-Length: 9", 200, Some("9")),
        ("304 Not Modified\r\nContent-Length: 9", 304, Some("9")),
        ("204 No Content\r\nContent-Length: 0", 204, None),
        (
            "103 Early Hints\r\n\r\nHTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 201 Created\r\nContent-Length: 0",
            201,
            Some("0"),
        ),
    ] {
        server.write(format!("HTTP/1.1 {answer}\r\n\r\n"));
        let head = client.head().unwrap();
        assert_eq!(
            (head.status, head.header("content-length"), head.header("transfer-encoding")),
            (status, length, None)
        );
        assert!(head.header("date").is_some_and(|date| date.ends_with(" GMT")));
        client.write(gate.get("/").by("a").bytes());
        server.skip_head();
    }

    let mut refused = gate.request("HEAD", "/").header("Connection", "close").open();
    assert_ne!(refused.head().unwrap().header("content-length").unwrap(), "0");
    assert_eq!(refused.rest(), "");
}

#[test]
fn old_clients_and_old_upstreams_get_framing_that_they_understand() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let mut modern = gate.get("/").by("a").open();
    upstream.accept().write("HTTP/1.0 200 OK\r\n\r\nto the end");
    assert_eq!(modern.response().unwrap().body, "to the end");
    assert_eq!(modern.exchange(&gate.get("/api/v1/healthz")).unwrap().status, 200);

    let request = "GET /pub/api/v1 HTTP/1.0\r\nConnection: keep-alive\r\n\r\n";
    let mut old = sending(&gate, request);
    let mut server = upstream.accept();
    server.write("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi");
    assert_eq!(old.response().unwrap().header("connection"), Some("keep-alive"));
    old.write(request);
    server.skip_head();
    server.write("HTTP/1.1 200 Fine\r\nDate: then\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n");
    assert_eq!(old.rest(), "HTTP/1.1 200 Fine\r\nDate: then\r\nConnection: close\r\n\r\nhi");

    let mut done_sending = sending(&gate, "GET /api/v1/healthz HTTP/1.0\r\n\r\n");
    done_sending.0.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_has(&done_sending.rest(), &["200 OK", "Connection: close"]);
}

#[test]
fn an_upload_continues_after_an_early_response() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let mut client = gate.post("/").by("a").header("Transfer-Encoding", "chunked").open();
    let mut server = upstream.accept();
    server.write("HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n");
    assert_eq!(client.response().unwrap().status, 202);
    client.write("4\r\nlate\r\n0\r\n\r\n");
    assert_eq!([server.chunk().unwrap(), server.chunk().unwrap()], [Some("late".to_owned()), None]);
    assert_eq!(client.exchange(&gate.get("/api/v1/healthz")).unwrap().status, 200);
}

#[test]
fn an_upstream_error_response_arrives_during_a_continuous_upload() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let mut client = gate.post("/").by("a").header("Transfer-Encoding", "chunked").open();
    let mut server = upstream.accept();
    let mut answer = server.0.get_ref().try_clone().unwrap();
    std::thread::spawn(move || std::io::copy(&mut server.0, &mut std::io::sink()));
    let quarter_mib = format!("400\r\n{}\r\n", "x".repeat(1024)).repeat(256);
    (0..40).for_each(|_| client.write(&quarter_mib));

    answer.write_all(b"HTTP/1.1 413 Content Too Large\r\nContent-Length: 0\r\n\r\n").unwrap();
    // More than the socket buffers can hold.
    let is_answered = (0..400).any(|_| {
        client.write(&quarter_mib);
        client.has_input()
    });
    assert!(is_answered);
    assert_eq!(client.response().unwrap().status, 413);
}

#[test]
fn a_long_trailer_list_is_truncated_to_the_limit() {
    let gate = Gate::start(json!({}));
    let received = gate.get("/").header("Trailer", ",x,".repeat(20_000)).send().received();
    assert_eq!(received["trailer"], ["x"; 100].join(", "));
}

#[test]
fn a_stalled_upload_ends_when_the_upstream_gives_up_on_it() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    for (field, announced) in [("Connection: close", Some("close")), ("X: unannounced", None)] {
        let mut client = gate.post("/").by("a").header("Content-Length", "9").open();
        upstream
            .accept()
            .write(format!("HTTP/1.1 408 Request Timeout\r\n{field}\r\nContent-Length: 0\r\n\r\n"));
        let response = client.response().unwrap();
        assert_eq!((response.status, client.rest()), (408, String::new()));
        assert!(announced.is_none() || response.header("connection") == announced);
    }
}

#[test]
fn a_client_disconnect_closes_the_upstream_connection() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    for start_of_reply in ["", "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n"] {
        let mut client = gate.post("/").by("a").body("").open();
        let mut server = upstream.accept();
        server.write(start_of_reply);
        assert!(start_of_reply.is_empty() || client.head().unwrap().status == 200);
        drop(client);
        assert_eq!(server.rest(), "");
    }
}

#[test]
fn bytes_sent_with_a_websocket_handshake_pass_only_once_it_is_accepted() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let handshake =
        gate.get("/").by("a").headers(&[("Connection", "Upgrade"), ("Upgrade", "websocket")]).bytes();
    let eager = [&handshake[..], b"GET /early HTTP/1.1\r\n\r\n"].concat();

    let mut client = sending(&gate, &eager);
    let mut server = upstream.accept();
    server.write(
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: upgrade\r\n\r\nwelcome",
    );
    assert_eq!(client.head().unwrap().status, 101);
    client.0.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(server.rest(), "GET /early HTTP/1.1\r\n\r\n");
    drop(server);
    assert_eq!(client.rest(), "welcome");

    let mut client = sending(&gate, &eager);
    let mut server = upstream.accept();
    server.write("HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
    assert_eq!([client.response().unwrap().status, client.response().unwrap().status], [200, 401]);
    assert_eq!(server.rest(), "");
}
