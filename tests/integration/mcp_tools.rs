//! Roles for MCP tools. `tests/interop/test_mcp_tools.py` has real servers.

use axum::routing::any;
use serde_json::{Value, json};

use crate::keys::STATE;
use crate::oauth::{authorize_url, code, connect, pair, redeem, with_oauth};
use crate::support::*;

const WHO: [&str; 4] = ["read", "write", "a", "narrow"];

fn config() -> Value {
    let list = [
        entry("a"),
        entry_with("read", json!({"role": "read"})),
        entry_with("write", json!({"role": "write"})),
        entry_with("narrow", json!({"tools": ["search", "other"]})),
    ];
    let mcp = json!({"tools": {"search": "read", "wipe_all": "admin"}});
    let rules = json!([{"path": "/settings", "access": "admin"}]);
    with_oauth(json!({"upstream": {"mcp": mcp}, "auth": {"admin_tokens": list, "rules": rules}}))
}

fn call(tool: &str) -> Value {
    json!({"jsonrpc": "2.0", "id": 7, "method": "tools/call", "params": {"name": tool, "arguments": {"q": "private"}}})
}

fn method(name: &str) -> Value {
    json!({"jsonrpc": "2.0", "id": 7, "method": name})
}

fn post(address: std::net::SocketAddr, path: &str, body: impl ToString) -> Request {
    Request::new(address, "POST", path).header("Content-Type", "application/json").body(body.to_string())
}

fn allowed(request: Request) -> String {
    WHO.into_iter().filter(|who| request.clone().by(who).status() == 200).collect::<Vec<_>>().join(" ")
}

#[test]
fn each_call_needs_its_own_role_in_the_proxy_and_the_layer() {
    let gate = WorkDir::with(&config()).serve(&[]);
    for address in [gate.address, layered(&gate.dir, app())] {
        for (body, expected) in [
            (call("search"), "read write a narrow"),
            (call("other"), "write a narrow"),
            (call("unlisted"), "write a"),
            (call("Search"), "write a"),
            (call("wipe_all"), "a"),
            (call("Wipe-All"), "a"),
            (method("initialize"), "read write a narrow"),
            (method("vendor/anything"), "write a"),
            (json!({"jsonrpc": "2.0", "id": 1, "result": {}}), "read write a narrow"),
            (json!([method("ping"), call("search"), call("wipe_all")]), "a"),
        ] {
            assert_eq!(allowed(post(address, "/mcp", &body)), expected, "{body}");
        }
        for path in ["/mcp/", "/MCP", "//mcp", "/%6dcp;a", "/mcp/x", "/messages/?session_id=1"] {
            assert_eq!(allowed(post(address, path, call("wipe_all"))), "a", "{path}");
        }
        for path in ["/mcp/x", "/messages?sessionId=1"] {
            assert_eq!(allowed(post(address, path, call("search"))), "write a", "{path}");
            assert_eq!(allowed(post(address, path, json!({"result": 1}))), "write a", "{path}");
            assert_eq!(allowed(Request::new(address, "DELETE", path)), "write a", "{path}");
        }
        assert_eq!(allowed(Request::new(address, "PUT", "/mcp")), "write a");
        assert_eq!(allowed(post(address, "/mcp", call("search")).header("Sec-WebSocket-Version", "13")), "");
        assert_eq!(allowed(post(address, "/upload", "not JSON")), "write a");
        assert_eq!(allowed(Request::new(address, "DELETE", "/mcp")), "read write a narrow");
        assert_eq!(allowed(Request::new(address, "GET", "/mcp").header("Upgrade", "websocket")), "a");
        for claim in ["wipe_all", "=?base64?d2lwZV9hbGw=?="] {
            assert_eq!(allowed(post(address, "/mcp", call("search")).header("Mcp-Name", claim)), "a");
        }
        let in_chunks = Request::new(address, "POST", "/mcp")
            .headers(&[("Content-Type", "application/json"), ("Transfer-Encoding", "chunked")]);
        let (mut connection, body) = (in_chunks.by("read").open(), call("search").to_string());
        connection.write(format!("{:x}\r\n{body}\r\n0\r\n\r\n", body.len()));
        assert_eq!(connection.response().unwrap().json()["body"], body);
    }
    let refusal = post(gate.address, "/mcp", call("wipe_all")).by("write").send();
    assert_eq!(
        (&refusal.json()["id"], &refusal.json()["error"]["message"]),
        (&json!(7), &json!("This needs the admin role."))
    );
    assert_eq!(gate.get("/api/auth/keys").by("narrow").status(), 403);
    gate.expect_log(r#"what="POST /mcp, tool search""#);
    gate.expect_log(r#"what="DELETE /messages""#);
    let batch = |count: usize| {
        Value::from_iter((0..count).map(|index| call(&format!("{index:z<100}"))).chain([call("wipe_all")]))
    };
    assert_eq!([15, 16].map(|count| post(gate.address, "/mcp", batch(count)).by("a").status()), [200, 400]);
    gate.expect_log(r#"zzz, tool wipe_all""#);
    assert!(!gate.log().contains("private"));
    let explained = gate.dir.run(&["explain", "POST", "/mcp", "--tool", "wipe_all", "--label", "write"]).out;
    assert_has(&explained, &["upstream.mcp, tool wipe_all", "needs:   admin", "refused"]);
}

#[test]
fn an_ambiguous_message_gets_a_json_rpc_error_even_for_an_admin() {
    let upstream = MockUpstream::new();
    let gate = WorkDir::with(&config()).serve(&["--upstream", &upstream.url()]);
    let outcome = |request: Request| {
        let response = request.by("a").send();
        (response.status, response.json()["error"]["code"].as_i64().unwrap())
    };
    for body in [
        r#"{"method":"ping","method":"tools/call","params":{"name":"a"}}"#,
        r#"{"method":"ping","Method":"tools/call","params":{"name":"a"}}"#,
        r#"{"method":"tools/call","params":{"name":"search"},"paramſ":{"name":"a"}}"#,
        r#"{"method":"tools/call","params":{"name":"search","n\u0061me":"a"}}"#,
        r#"{"method":"tools/call","params":{"name":"search","name\u0000":"a"}}"#,
        r#"{"method":"tools/call","params":{"name":["a"]}}"#,
        r#"{"method":"tools/call","params":{"name":"a "}}"#,
        r#"{"method":"tools/call","params":["a"]}"#,
        r#"{"method":"Tools/Call","params":{"name":"a"}}"#,
        r#"{"result":{},"__proto__":{"method":"tools/call"}}"#,
        r#"[[{"method":"ping"}]]"#,
        "[]",
    ] {
        assert_eq!(outcome(post(gate.address, "/mcp", body)), (400, -32600), "{body}");
    }
    for body in ["", "\u{feff}{\"method\":\"ping\"}", r#"{"method":"ping"} {"method":"tools/call"}"#] {
        assert_eq!(outcome(post(gate.address, "/mcp", body)), (400, -32700), "{body}");
    }
    for kind in ["application/json; charset=utf-7", "application/x-www-form-urlencoded"] {
        assert_eq!(outcome(gate.post("/mcp").header("Content-Type", kind).json(method("ping"))).0, 415);
    }
    assert_eq!(outcome(post(gate.address, "/mcp", method("ping")).header("Content-Encoding", "gzip")).0, 415);
    assert_eq!(outcome(gate.get("/mcp").json(call("a"))).0, 400);
    // Neither response waits for the request body.
    let oversized = || gate.post("/mcp").header("Content-Length", "4194305");
    assert_eq!((outcome(oversized()).0, oversized().status()), (413, 401));
    assert!(!upstream.is_called());
}

#[test]
fn an_endpoint_is_guarded_wherever_its_service_is() {
    let service = |url: &str, path: &str, strips: bool, endpoint: &str| json!({"url": Upstream::shared().url() + url, "path": path, "strip_path": strips, "mcp": {"path": endpoint, "tools": {"wipe": "admin"}}});
    let services = json!({
        "a": service("", "/a", true, "/mcp"), "b": service("", "/b", true, "/b/mcp"), "c": service("", "/c", false, "/mcp"),
        "d": service("", "/d", false, "/d/mcp"), "e": service("/mcp", "/e", true, "/mcp"),
    });
    let gate = WorkDir::with(&merged(config(), json!({"services": services}))).serve(&[]);
    for path in ["/a/mcp", "/b/mcp", "/c/mcp", "/d/mcp", "/e"] {
        assert_eq!(
            ["wipe", "other"].map(|tool| post(gate.address, path, call(tool)).by("write").status()),
            [403, 200],
            "{path}"
        );
    }
}

#[test]
fn a_list_shows_only_what_may_be_called_and_a_stream_is_not_held_up() {
    const LIST: &str = r#"{"id":7,"result":{"tools":[{"name":"search","n":1.50},{"name":"other"},{"name":"wipe_all"}],"cacheScope":"public"}}"#;
    const NARROWED: &str =
        r#"{"id":7,"result":{"tools":[{"name":"search","n":1.50}],"cacheScope":"private"}}"#;
    let dir = WorkDir::with(&merged(config(), json!({"upstream": {"mcp": {"path": ["/mcp", "/sse"]}}})));
    let lister =
        axum::Router::new().route("/mcp", any(async || ([("content-type", "application/json")], LIST)));
    assert_eq!(post(layered(&dir, lister), "/mcp", method("tools/list")).by("read").send().body, NARROWED);

    let upstream = MockUpstream::new();
    let gate = dir.serve(&["--upstream", &upstream.url()]);
    for request in [post(gate.address, "/mcp", method("tools/list")), gate.get("/sse")] {
        let mut client = request.by("read").header("Accept-Encoding", "gzip").open();
        let (mut server, head) = upstream.accept_with_head();
        assert_has(&head, &["Accept-Encoding: identity"]);
        server.write("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n: ping\n");
        assert_eq!(
            (client.head().unwrap().status, client.chunk().unwrap().unwrap()),
            (200, ": ping\n".into())
        );
        server.write(format!("data: {LIST}\n\n"));
        assert_eq!(client.chunk().unwrap().unwrap(), format!("data: {NARROWED}\n\n"));
    }
}

#[test]
fn only_an_app_that_could_step_up_is_told_to() {
    let gate = WorkDir::with(&config()).serve(&[]);
    let challenge = |access: &str, tool: &str| {
        let response = post(gate.address, "/mcp", call(tool)).bearer(access).send();
        let scope = response
            .header("www-authenticate")
            .filter(|text| text.contains("insufficient_scope"))
            .map(|text| text.rsplit('=').next().unwrap().to_owned());
        (response.status, scope.unwrap_or_default())
    };
    let app = |who: &str, scope: &str| connect(&gate, who, &[("scope", scope)]).0;
    assert_eq!(challenge(&app("a", "read"), "other"), (403, "\"read write\"".into()));
    assert_eq!(challenge(&app("a", ""), "wipe_all"), (403, "\"read write admin\"".into()));
    assert_eq!(challenge(&app("a", "read write admin"), "wipe_all").0, 200);
    let by_rule = gate.get("/settings").bearer(&app("a", "read write admin")).send();
    assert_eq!(
        (by_rule.status, by_rule.header("www-authenticate").is_some_and(|text| text.contains("admin"))),
        (403, false)
    );
    for access in [app("write", "admin"), app("narrow", "admin"), token("write")] {
        assert_eq!(challenge(&access, "wipe_all"), (403, String::new()));
    }

    let page = |who: &str| gate.get(&authorize_url(&[])).by(who).send().body;
    assert_has(&page("a"), &["and call search", "any tool but wipe_all", "Also let it call wipe_all"]);
    assert!(!page("write").contains("Also let") && !page("read").contains("any tool"));
    for (who, status) in [("a", 200), ("write", 403)] {
        let onward =
            gate.post(&authorize_url(&[])).by(who).form(&[("decision", "allow"), ("admin", "on")]).send();
        let code =
            form_urlencoded::parse(onward.location().split_once('?').unwrap().1.as_bytes()).next().unwrap().1;
        assert_eq!(challenge(&pair(redeem(&gate, &code, &[]).send()).0, "wipe_all").0, status);
    }
}

#[test]
fn forward_auth_sees_no_body_and_requires_the_highest_role() {
    let gate = WorkDir::with(&config()).serve(&[]);
    let ask = |uri| {
        gate.get("/api/auth/verify").headers(&[
            ("X-Forwarded-Method", "POST"),
            ("X-Forwarded-Uri", uri),
            ("Mcp-Name", "search"),
        ])
    };
    assert_eq!([allowed(ask("/mcp")), allowed(ask("/other"))], ["a", "write a"]);
    assert_eq!(
        allowed(
            ask("/other").headers(&[("X-Original-Method", "POST"), ("X-Original-URL", "http://host/mcp")])
        ),
        "a"
    );
    assert_has(&ask("/mcp").by("write").send().body, &["cannot see which tool"]);
}

#[test]
fn a_minted_key_keeps_its_tools_in_a_state_that_an_older_gate_refuses() {
    let gate = WorkDir::with(&config()).serve(&[]);
    let key =
        gate.post("/api/auth/keys").by("a").json(json!({"name": "k", "tools": ["search"]})).send().json();
    assert_has(&gate.dir.read(STATE), &["\"version\": 2"]);
    let other = gate.dir.serve(&[]);
    assert_eq!(
        ["search", "other"].map(|tool| post(other.address, "/mcp", call(tool))
            .bearer(key["key"].as_str().unwrap())
            .status()),
        [200, 403]
    );
}

#[test]
fn legacy_sse_is_open_to_readers_only_where_listed_and_can_be_disabled() {
    let with = |mcp: Value| WorkDir::with(&merged(config(), json!({"upstream": {"mcp": mcp}}))).serve(&[]);
    let listed = with(json!({"path": ["/sse", "/messages"]}));
    assert_eq!(
        allowed(post(listed.address, "/messages/?session_id=1", call("search"))),
        "read write a narrow"
    );
    let without = with(json!({"older_transport": false}));
    assert_eq!(allowed(post(without.address, "/messages", json!({"text": "hi"}))), "write a");
}

#[test]
fn a_rule_does_not_let_a_reader_make_calls_that_are_not_seen() {
    let rules = json!([{"path": "/mcp", "access": "read"}]);
    let list = [entry_with("read", json!({"role": "read"}))];
    let gate = WorkDir::with(
        &json!({"upstream": {"preset": "mcp"}, "auth": {"admin_tokens": list, "rules": rules}}),
    )
    .serve(&["--upstream", &Upstream::shared().url()]);
    let stated = [("X-Forwarded-Method", "POST"), ("X-Forwarded-Uri", "/mcp")];
    assert_eq!(gate.get("/api/auth/verify").headers(&stated).by("read").status(), 403);
    assert_eq!(gate.get("/mcp").header("Upgrade", "websocket").by("read").status(), 403);
}

#[test]
fn a_resource_that_is_named_late_reaches_no_endpoint_beyond_the_consent() {
    let gate = WorkDir::with(&merged(config(), json!({"upstream": {"mcp": {"path": ["/mcp", "/v1/mcp"]}}})))
        .serve(&[]);
    let issuer = gate.get("/.well-known/oauth-authorization-server").send().json()["issuer"].clone();
    let at = |path: &str| format!("{}{path}", issuer.as_str().unwrap());
    let code = code(&gate, "a", &[("resource", &at("/v1"))]);
    assert_eq!(
        redeem(&gate, &code, &[("resource", &at("/v1/mcp"))]).send().json()["error"],
        "invalid_target"
    );
}
