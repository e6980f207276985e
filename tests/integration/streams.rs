//! Streams, uploads and WebSockets: forwarded without buffering, closed on revocation, and drained on shutdown.

use std::net::{SocketAddr, TcpStream};

use axum::routing::get;
use rustix::process::Signal;
use serde_json::json;
use tokengate::{ConfigLoader, Identity};
use tungstenite::client::IntoClientRequest;
use tungstenite::{Message, WebSocket};

use crate::proxy::before;
use crate::support::*;

/// An event stream and a WebSocket under one token.
pub struct OpenStreams {
    events: Connection,
    socket: WebSocket<TcpStream>,
}

impl OpenStreams {
    pub fn open(address: SocketAddr, plaintext: &str) -> Self {
        let mut request = format!("ws://{address}/socket").into_client_request().unwrap();
        request.headers_mut().insert("x-api-key", plaintext.parse().unwrap());
        let (socket, _) = tungstenite::client(request, Connection::to(address).0.into_inner()).unwrap();
        let mut held = Self { events: events(address, plaintext), socket };
        assert!(held.echoes());
        held
    }

    fn echoes(&mut self) -> bool {
        self.socket.send(Message::text("ping")).is_ok()
            && self.socket.read().is_ok_and(|message| message == Message::text("ping"))
    }

    /// Outlasts many rounds of the gate's rechecks.
    fn assert_events_flow(&mut self) {
        for _ in 0..100 {
            assert_has(&self.events.chunk().unwrap().unwrap(), &["data: "]);
        }
    }

    pub fn assert_ends(&mut self) {
        eventually("the socket closes", || !self.echoes());
        assert_cut(&mut self.events);
    }
}

fn events(address: SocketAddr, plaintext: &str) -> Connection {
    let mut events = Request::new(address, "GET", "/events").bearer(plaintext).open();
    assert_eq!(events.head().unwrap().status, 200);
    events
}

pub fn assert_cut(events: &mut Connection) {
    eventually("the stream is cut", || {
        events.chunk().map(|chunk| chunk.expect("it must not look complete")).is_err()
    });
}

#[test]
fn events_are_forwarded_without_buffering() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let mut client = gate.post("/").by("a").header("Transfer-Encoding", "chunked").open();
    let mut server = upstream.accept();
    server.write("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n");
    assert_eq!(client.head().unwrap().status, 200);
    for round in 0..5 {
        client.write(format!("1\r\n{round}\r\n"));
        let event = server.chunk().unwrap().unwrap();
        server.write(format!("1\r\n{event}\r\n"));
        assert_eq!(client.chunk().unwrap().unwrap(), round.to_string());
    }
    drop(client);
    assert_eq!(server.rest(), "");
}

#[test]
fn revoking_one_token_ends_just_its_stream_and_socket() {
    let gate = Gate::unwatched(tokens(&["a", "b"]));
    let [mut a, mut b] = ["a", "b"].map(|name| OpenStreams::open(gate.address, &token(name)));
    gate.reload_to(tokens(&["b"]));
    a.assert_ends();
    b.assert_events_flow();
    assert!(b.echoes());
    gate.expect_log("event=\"stream_ended\" who=\"a\"");
}

#[test]
fn demotion_ends_only_what_needed_the_lost_role() {
    let gate = Gate::unwatched(tokens(&["a"]));
    let mut held = OpenStreams::open(gate.address, &token("a"));
    gate.reload_to(json!({"auth": {"admin_tokens": [entry_with("a", json!({"role": "read"}))]}}));
    eventually("the socket closes", || !held.echoes());
    held.assert_events_flow();
}

#[test]
fn expiry_a_stricter_rule_and_closing_the_gate_end_streams_too() {
    let gate = Gate::unwatched(tokens(&["a"]));
    let mut held = OpenStreams::open(gate.address, &token("a"));
    gate.reload_to(
        json!({"auth": {"admin_tokens": [entry_with("a", json!({"expires_at": in_seconds(2)}))]}}),
    );
    held.assert_ends();

    for start in
        [json!({}), merged(tokens(&["a"]), json!({"auth": {"rules": [{"path": "/", "access": "public"}]}}))]
    {
        let gate = Gate::unwatched(start);
        let mut anonymous = OpenStreams::open(gate.address, "none");
        gate.reload_to(tokens(&["a"]));
        anonymous.assert_ends();
    }
}

#[test]
fn revoking_ends_an_upload_and_an_unread_response() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let mut uploader = gate.post("/").by("a").header("Content-Length", "1000").open();
    uploader.write("start");
    let mut upload = upstream.accept();

    let _stalled = gate.get("/").by("a").open();
    let mut download = upstream.accept();
    download.write("HTTP/1.1 200 OK\r\nContent-Length: 1000000000\r\n\r\n");
    download.0.get_ref().set_write_timeout(Some(TEST_TIMEOUT)).unwrap();
    let flood =
        std::thread::spawn(move || std::io::copy(&mut std::io::repeat(0), download.0.get_mut()).unwrap_err());

    gate.reload_to(tokens(&["b"]));
    assert_eq!(uploader.response().unwrap().status, 403);
    assert!("start".starts_with(&upload.rest()));
    assert_ne!(flood.join().unwrap().kind(), std::io::ErrorKind::WouldBlock);
}

#[test]
fn the_layer_names_the_caller_serves_sign_in_and_ends_streams() {
    let dir = WorkDir::with(&tokens(&["a", "b"]));
    let gate = tokengate::Gate::new(ConfigLoader::new().file(dir.path(CONFIG))).unwrap();
    let who = get(|who: Identity| async move { format!("{} {}", who.name(), who.role()) });
    let (entered, handler_runs) = std::sync::mpsc::channel();
    let until_revoked = get(move |who: Identity| async move {
        entered.send(()).unwrap();
        who.revoked().await;
        "too late"
    });
    let address = serve_app(
        app()
            .route("/who", who.clone())
            .route("/pub/api/v1/who", who)
            .route("/wait", until_revoked)
            .layer(gate.layer()),
    );

    let cookie =
        Request::new(address, "POST", "/login").form(&[("token", &token("a"))]).send().cookie().unwrap();
    assert_eq!(Request::new(address, "GET", "/who").cookie(&cookie).send().body, "a admin");
    assert_eq!(Request::new(address, "GET", "/pub/api/v1/who").status(), 401);

    let mut stream = events(address, &token("a"));
    let mut waiting = Request::new(address, "GET", "/wait").by("a").open();
    handler_runs.recv_timeout(TEST_TIMEOUT).unwrap();
    dir.configure(&tokens(&["b"]));
    assert_cut(&mut stream);
    assert_eq!(waiting.response().unwrap().status, 403);
    assert!(!gate.reload().unwrap().changed());
}

#[test]
fn sigterm_lets_open_requests_finish_and_fails_readyz_meanwhile() {
    let upstream = MockUpstream::new();
    let mut gate = before(&upstream);
    let mut idle = Connection::to(gate.address);
    assert_eq!(idle.exchange(&gate.get("/api/v1/readyz")).unwrap().status, 200);
    let mut client = gate.get("/").by("a").open();
    let mut server = upstream.accept();

    gate.signal(Signal::TERM);
    assert_eq!(idle.rest(), "");
    assert_eq!((gate.get("/api/v1/readyz").status(), gate.get("/api/v1/healthz").status()), (503, 200));
    let health = gate.dir.run(&["health", "--server", &gate.url()]);
    assert_eq!((health.code, health.out.contains("shutting down")), (Some(2), true));
    server.write("HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\ndone");
    assert_eq!(client.response().unwrap().body, "done");
    assert!(gate.child.wait().unwrap().success());
}

#[test]
fn an_endless_stream_does_not_outlast_the_drain_timeout() {
    let mut gate = Gate::start(json!({"server": {"drain_timeout": "1s"}}));
    let mut held = OpenStreams::open(gate.address, "none");
    gate.signal(Signal::TERM);
    held.assert_ends();
    assert!(gate.child.wait().unwrap().success());
}

#[test]
fn a_revoked_client_that_never_reads_is_dropped() {
    let upstream = MockUpstream::new();
    let gate = before(&upstream);
    let client = gate.get("/").by("a").open();
    let mut download = upstream.accept();
    download.write("HTTP/1.1 200 OK\r\nContent-Length: 1000000000\r\n\r\n");
    download.0.get_ref().set_write_timeout(Some(std::time::Duration::from_millis(500))).unwrap();
    std::io::copy(&mut std::io::repeat(0), download.0.get_mut()).unwrap_err();

    gate.reload_to(tokens(&["b"]));
    eventually("a reset", || client.0.get_ref().take_error().unwrap().is_some());
}

#[test]
fn a_connection_from_just_before_sigterm_gets_one_response() {
    let mut gate = Gate::start(json!({}));
    let [mut early, mut silent, mut idle] = [(); 3].map(|()| Connection::to(gate.address));
    idle.exchange(&gate.get("/x")).unwrap();
    gate.signal(Signal::TERM);
    assert_eq!(idle.rest(), "");
    let answer = early.exchange(&gate.get("/x")).unwrap();
    assert_eq!(
        (answer.status, answer.header("connection"), silent.rest()),
        (200, Some("close"), String::new())
    );
    assert!(gate.child.wait().unwrap().success());
}
