//! Size, time and connection limits: each error names its limit, and the gate keeps serving.

use serde_json::json;

use crate::support::*;

#[test]
fn a_head_may_have_64_kib() {
    let gate = Gate::start(json!({}));
    let with_header = |length| gate.get("/x").header("X-Large", "x".repeat(length)).send();
    assert_eq!(with_header(63 * 1024).status, 200);
    let many_fields = gate.get("/x").headers(&[("X", "x"); 1000]).send();
    for (refusal, limit) in [(with_header(64 * 1024), "64 KiB"), (many_fields, "1000 fields")] {
        assert_eq!(refusal.status_and_error(), (431, "head_too_large".into()));
        assert_has(&refusal.body, &[limit]);
    }
}

#[test]
fn a_body_on_the_gates_own_routes_may_have_64_kib() {
    let gate = Gate::start(tokens(&["a"]));
    let declared = gate.post("/api/v1/session").header("Content-Length", "65537").send();
    assert_eq!(declared.status, 413);
    assert_has(&declared.body, &["64 KiB"]);
    let mut chunked = gate.post("/login").header("Transfer-Encoding", "chunked").open();
    chunked.write(format!("10001\r\n{}", "x".repeat(65_537)));
    assert_eq!(chunked.response().unwrap().status, 413);
}

#[test]
fn a_slow_head_or_body_times_out_but_an_idle_connection_stays() {
    let gate = Gate::start(tokens(&["a"]));
    let health = gate.get("/api/v1/healthz");
    let [mut idle, mut slow_later, mut slow_first, mut pipelined, mut silent] =
        [(); 5].map(|()| Connection::to(gate.address));
    idle.exchange(&health).unwrap();
    slow_later.exchange(&health).unwrap();
    let mut slow_body = gate.post("/api/v1/session").header("Content-Length", "10").open();
    slow_later.write("GET / HT");
    slow_first.write("GET / HT");
    pipelined.write([&health.bytes()[..], b"GET / HT"].concat());

    for slow in [&mut slow_later, &mut slow_first, &mut pipelined, &mut slow_body] {
        assert_has(&slow.rest(), &["HTTP/1.1 408", " 10 s."]);
    }
    assert_eq!(silent.rest(), "");
    assert_eq!(idle.exchange(&health).unwrap().status, 200);
}

#[test]
fn connections_are_capped_so_that_a_reload_still_finds_a_descriptor() {
    let dir = WorkDir::with(&unwatched(tokens(&["a"])));
    let script =
        format!("ulimit -n 160; exec {BINARY} --listen 127.0.0.1:0 --upstream {}", Upstream::shared().url());
    let gate = dir.launch(&mut dir.program("/bin/sh", &["-c", &script]));
    let mut held = Vec::new();
    let refusal = (0..160).find_map(|_| {
        let mut connection = Connection::to(gate.address);
        let response = connection.exchange(&gate.get("/api/v1/healthz")).unwrap();
        held.push(connection);
        (response.status != 200).then_some(response)
    });
    assert_eq!(refusal.unwrap().status_and_error(), (503, "overloaded".into()));

    gate.reload_to(tokens(&["b"]));
    assert_eq!(held[0].exchange(&gate.get("/x").by("b")).unwrap().status, 200);
    drop(held);
    eventually("room again", || gate.get("/x").by("b").status() == 200);
}
