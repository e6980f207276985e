//! Retries, upstream connection reuse, and the logging of failed requests.

use std::io::Write;
use std::time::Duration;

use crate::proxy::before;
use crate::support::*;

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

/// A client connection, and the upstream's end of the pooled connection that the next request will use.
fn warmed_up(gate: &Gate, upstream: &MockUpstream) -> (Connection, Connection) {
    let mut client = gate.get("/").by("a").open();
    let mut server = upstream.accept();
    server.write(OK);
    client.response().unwrap();
    (client, server)
}

#[test]
fn only_a_bodiless_idempotent_request_is_retried_on_a_stale_connection() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let farewell = "HTTP/1.1 408 Request Timeout\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";
    for (request, last_words, is_repeated) in [
        (gate.get("/x"), "", true),
        (gate.get("/x"), farewell, true),
        (gate.request("DELETE", "/x"), "", true),
        (gate.post("/x"), "", false),
        (gate.request("PUT", "/x").body("data"), "", false),
        (gate.get("/x").header("X-HTTP-Method-Override", "POST"), "", false),
        (gate.get("/x"), "garbage\r\n\r\n", false),
    ] {
        let (mut client, mut server) = warmed_up(&gate, &upstream);
        client.write(request.by("a").bytes());
        let first = server.raw_head();
        server.write(last_words);
        drop(server);
        if is_repeated {
            // The retry fails too, and there is no third attempt.
            assert_eq!(upstream.accept_with_head().1, first);
        }
        assert_eq!((client.response().unwrap().status, upstream.is_called()), (502, false), "{first}");
    }
    let (mut client, mut server) = warmed_up(&gate, &upstream);
    client.write(gate.get("/x").by("a").bytes());
    server.skip_head();
    drop(server);
    upstream.accept().write(OK);
    assert_eq!(client.response().unwrap().body, "ok");
}

#[test]
fn a_connection_is_closed_after_ambiguous_framing() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    for (request, answer) in [
        (gate.get("/"), "204 No Content\r\nTransfer-Encoding: chunked"),
        (gate.get("/"), "204 No Content\r\nContent-Length: 5"),
        (gate.get("/"), "304 Not Modified\r\nTransfer-Encoding: chunked"),
        (gate.get("/"), "200 OK\r\nContent-Length: 0\r\nContent-Length: 0"),
        (gate.get("/"), "200 OK\r\nContent-Length: 0\r\nno colon"),
        (gate.get("/").body("GET /hidden"), "200 OK\r\nContent-Length: 0"),
    ] {
        let mut client = request.by("a").open();
        let mut server = upstream.accept();
        server.write(format!("HTTP/1.1 {answer}\r\n\r\n"));
        assert!(client.head().unwrap().status < 400);
        client.write(gate.post("/next").by("a").bytes());
        assert!(!server.rest().contains("/next"), "{answer}");
        assert_has(&upstream.accept_with_head().1, &["POST /next"]);
    }
    let _client = gate.get("/").by("a").body("x").open();
    assert_has(&upstream.accept_with_head().1, &["Connection: close"]);
}

#[test]
fn a_request_that_fails_or_is_abandoned_is_logged_with_its_path_and_the_reason() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let half = "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf";

    let _client = gate.get("/cut").by("a").open();
    upstream.accept().write(half);
    gate.expect_log("GET /cut: the upstream response was truncated: the connection closed");

    let client = gate.get("/hung?secret").by("a").open();
    let _server = upstream.accept();
    drop(client);
    gate.expect_log("client=127.0.0.1 what=\"GET /hung: the client left before the response began");

    let mut client = gate.get("/long").by("a").open();
    let mut server = upstream.accept();
    server.write(half);
    client.head().unwrap();
    drop(client);
    gate.expect_log("GET /long: the client left before the response ended");

    let client = gate.post("/upload").by("a").header("Content-Length", "9").open();
    let _server = upstream.accept();
    drop(client);
    gate.expect_log("POST /upload: the request's body broke off");

    Connection::to(gate.address).write("GET / HTTP/1.1\r\nBad Name: x\r\n\r\n");
    gate.expect_log(
        "event=\"bad_request\" client=127.0.0.1 what=\"The request is refused: the head is not valid",
    );
    assert_eq!(gate.log().matches("event=\"abandoned\"").count(), 3);
}

#[test]
fn a_flood_of_denials_does_not_suppress_a_failure_log() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    (0..50).for_each(|_| assert_eq!(gate.get("/").status(), 401));
    let _client = gate.get("/unanswered").by("a").open();
    drop(upstream.accept());
    gate.expect_log("GET /unanswered: the connection closed");
}

/// The sleeps are deliberate: they simulate a slow upload.
#[test]
fn a_client_receives_its_denial_after_a_long_upload() {
    let gate = Gate::start(tokens(&["a"]));
    let mut client = gate.post("/x").header("Content-Length", "300000").open();
    for _ in 0..30 {
        client.0.get_mut().write_all(&[0; 10_000]).unwrap();
        std::thread::sleep(Duration::from_millis(100));
    }
    assert_eq!(client.response().unwrap().status, 401);
}
