//! Replays the OAuth requests of MCP clients that cannot be run here.

use serde_json::json;

use crate::oauth::{code, connect, consent, pair, redeem, refresh, with_oauth};
use crate::support::*;

fn start() -> Gate {
    WorkDir::with(&with_oauth(json!({}))).serve(&[])
}

fn register(gate: &Gate, uris: &[&str]) -> RawResponse {
    gate.post("/oauth/register")
        .json(json!({"redirect_uris": uris, "token_endpoint_auth_method": "private_key_jwt"}))
        .send()
}

#[test]
fn cursor_registers_its_own_scheme_beside_others() {
    let (gate, own) = (start(), "cursor://anysphere.cursor-mcp/oauth/callback");
    let client = register(
        &gate,
        &[own, "https://www.cursor.com/agents/mcp/oauth/callback", "http://localhost:8787/callback"],
    )
    .json();
    assert_eq!(client["token_endpoint_auth_method"], "none");
    let fields = [("client_id", client["client_id"].as_str().unwrap()), ("redirect_uri", own)];
    assert_has(
        &gate.get(&crate::oauth::authorize_url(&fields)).by("a").send().body,
        &["<strong>cursor://anysphere.cursor-mcp</strong>, whichever program"],
    );
    assert!(consent(&gate, "a", &fields).send().location().starts_with(&format!("{own}?code=")));
    pair(redeem(&gate, &code(&gate, "a", &fields), &fields).send());
    let without_a_click = crate::oauth::authorize_url(&[fields[0], fields[1], ("response_type", "bad")]);
    assert_eq!(gate.get(&without_a_click).by("a").status(), 400);
    assert_eq!(
        consent(&gate, "a", &[fields[0], ("redirect_uri", "cursor://other/oauth/callback")]).status(),
        400
    );
    for uri in [
        "JavaScript://a/%0aalert(1)",
        "data:/x",
        "file:///etc/passwd",
        "ftp://a/b",
        "c:/x",
        "app://a#b",
        "x-safari-https://a/b",
        "smb://a/b",
        "ms-word:/x",
        "app://good@bad/",
    ] {
        assert_eq!(register(&gate, &[own, uri]).status, 400, "{uri}");
    }
}

#[test]
fn vs_code_names_its_loopback_uri_with_and_without_a_slash() {
    let gate = start();
    let client = register(&gate, &["http://127.0.0.1:33418/", "https://app.test/"]).json();
    let with = |uri| [("client_id", client["client_id"].as_str().unwrap()), ("redirect_uri", uri)];
    let code = code(&gate, "a", &with("http://127.0.0.1:5000"));
    assert_eq!(redeem(&gate, &code, &with("http://127.0.0.1:5001/")).status(), 400);
    pair(redeem(&gate, &code, &with("http://127.0.0.1:5000/")).send());
    assert_eq!(consent(&gate, "a", &with("https://app.test")).status(), 400);
}

#[test]
fn a_scope_is_narrowed_to_what_can_be_granted() {
    let gate = start();
    assert_has(gate.get("/mcp").send().header("www-authenticate").unwrap(), &[r#"scope="read write""#]);
    for (who, asked, given) in [
        ("a", "openid email profile", "read write"),
        ("a", "openid read", "read"),
        ("a", "admin", "read write"),
        ("read", "read write", "read"),
    ] {
        let tokens = redeem(&gate, &code(&gate, who, &[("scope", asked)]), &[]).send().json();
        assert_eq!(tokens["scope"], given, "{asked}");
        assert_eq!(
            refresh(&gate, tokens["refresh_token"].as_str().unwrap(), &[("scope", "write admin")]).json()["scope"],
            given
        );
    }
}

#[test]
fn a_resource_that_is_named_late_narrows_the_grant() {
    let gate = start();
    let (access, renewal) =
        pair(redeem(&gate, &code(&gate, "a", &[]), &[("resource", "https://gate.test/mcp")]).send());
    assert_eq!(["/mcp", "/other"].map(|path| gate.post(path).bearer(&access).status()), [200, 401]);
    assert_eq!(refresh(&gate, &renewal, &[("resource", "https://gate.test")]).status, 400);
}

#[test]
fn a_grant_for_the_legacy_sse_transport_covers_its_message_path() {
    let paths = json!({"url": Upstream::shared().url(), "path": "/odd", "strip_path": true, "mcp": {"path": ["/stream", "/post"]}});
    let gate = WorkDir::with(&with_oauth(json!({"services": {"odd": paths}}))).serve(&[]);
    let statuses = |resource: &str, paths: [&str; 2]| {
        let (access, _) = connect(&gate, "a", &[("resource", resource)]);
        paths.map(|path| gate.get(path).bearer(&access).status())
    };
    assert_eq!(statuses("https://gate.test/a/sse", ["/a/messages/?session_id=1", "/messages"]), [200, 401]);
    assert_eq!(statuses("https://gate.test/odd/stream", ["/odd/post", "/odd/other"]), [200, 401]);
}

#[test]
fn a_probe_for_a_document_that_is_not_there_gets_404() {
    let gate = start();
    for path in [
        "/.well-known/openid-configuration",
        "/mcp/.well-known/openid-configuration",
        "/.well-known/oauth-authorization-server/mcp",
    ] {
        assert_eq!([gate.get(path).status(), gate.get(path).by("a").status()], [404, 200], "{path}");
    }
}

#[test]
fn cors_allows_a_page_but_never_with_a_cookie() {
    let rules = json!({"auth": {"rules": [{"path": "/hook", "methods": ["POST"], "access": "public"}]}});
    let gate = WorkDir::with(&with_oauth(rules)).serve(&[]);
    let preflight = |path| {
        gate.request("OPTIONS", path)
            .headers(&[("Origin", "http://page.test"), ("Access-Control-Request-Method", "POST")])
            .send()
    };
    let answer = preflight("/mcp");
    assert_eq!(
        (
            answer.status,
            answer.header("access-control-allow-origin"),
            answer.header("access-control-allow-credentials")
        ),
        (204, Some("*"), None)
    );
    assert_eq!(preflight("/hook").status, 401);
    let is_shared = |request: Request| {
        request.header("Origin", "http://page.test").send().header("access-control-allow-origin").is_some()
    };
    assert_eq!(
        [gate.get("/x").by("a"), gate.get("/x").cookie(&gate.cookie_for("a")), gate.post("/hook")]
            .map(is_shared),
        [true, false, false]
    );
}

#[test]
fn a_refused_metadata_host_is_named_with_the_setting_that_allows_it() {
    let gate = start();
    let page = consent(&gate, "a", &[("client_id", "https://apps.example.test/client.json")]).send().body;
    assert_has(&page, &["apps.example.test", "auth.oauth.client_metadata_hosts"]);
    gate.expect_log("describes itself at apps.example.test");
    // Here the client is known by its host alone, and nothing is fetched.
    let knows =
        |id: &str| redeem(&gate, "none", &[("client_id", id)]).send().json()["error"] == "invalid_grant";
    let ids = [
        "https://chatgpt.com/oauth/codex/client.json",
        "https://vscode.dev/oauth/client-metadata.json",
        "https://apps.example.test/client.json",
    ];
    assert_eq!(ids.map(knows), [true, true, false]);
}
