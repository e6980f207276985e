//! OAuth for MCP clients. `tests/interop` runs the official SDK and conformance tool against it.

use std::collections::HashMap;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::keys::{STATE, stateful};
use crate::streams::OpenStreams;
use crate::support::*;

const SITE: &str = "https://gate.test";
const CALLBACK: &str = "https://app.test/callback";
/// The example pair in RFC 7636.
pub const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

type Fields<'a> = &'a [(&'a str, &'a str)];

pub fn with_oauth(more: Value) -> Value {
    let clients = json!([
        {"client_id": "app", "name": "The <App>", "redirect_uris": [CALLBACK, "http://127.0.0.1/callback"]},
        {"client_id": "private", "redirect_uris": [CALLBACK], "client_secret_hash": hash("client")},
    ]);
    let list = [
        entry("a"),
        entry("b"),
        entry_with("read", json!({"role": "read"})),
        entry_with("scoped", json!({"paths": ["/mcp/one"]})),
    ];
    let base = json!({"server": {"public_url": SITE}, "auth": {"admin_tokens": list, "oauth": {"enabled": true, "clients": clients}}});
    unwatched(stateful(merged(base, more)))
}

fn start(oauth: Value) -> Gate {
    WorkDir::with(&with_oauth(json!({"auth": {"oauth": oauth}}))).serve(&[])
}

/// `usual` with `changes` in their place. The gate takes an empty value as absent.
fn changed<'a>(usual: Fields<'a>, changes: Fields<'a>) -> Vec<(&'a str, &'a str)> {
    usual
        .iter()
        .filter(|(name, _)| changes.iter().all(|(other, _)| other != name))
        .chain(changes)
        .copied()
        .collect()
}

pub fn authorize_url(changes: Fields) -> String {
    let usual = [
        ("response_type", "code"),
        ("client_id", "app"),
        ("redirect_uri", CALLBACK),
        ("state", "s &"),
        ("code_challenge", CHALLENGE),
        ("code_challenge_method", "S256"),
    ];
    format!(
        "/oauth/authorize?{}",
        form_urlencoded::Serializer::new(String::new()).extend_pairs(changed(&usual, changes)).finish()
    )
}

pub fn consent(gate: &Gate, who: &str, changes: Fields) -> Request {
    gate.post(&authorize_url(changes)).cookie(&gate.cookie_for(who)).form(&[("decision", "allow")])
}

fn answer(response: &RawResponse) -> HashMap<String, String> {
    assert_eq!(response.status, 303, "{response:?}");
    form_urlencoded::parse(response.location().split_once('?').unwrap().1.as_bytes()).into_owned().collect()
}

pub fn code(gate: &Gate, who: &str, changes: Fields) -> String {
    answer(&consent(gate, who, changes).send())["code"].clone()
}

pub fn redeem(gate: &Gate, code: &str, changes: Fields) -> Request {
    let usual = [
        ("grant_type", "authorization_code"),
        ("client_id", "app"),
        ("code", code),
        ("code_verifier", VERIFIER),
        ("redirect_uri", CALLBACK),
    ];
    gate.post("/oauth/token").form(&changed(&usual, changes))
}

/// The access token and the refresh token.
pub fn pair(response: RawResponse) -> (String, String) {
    assert_eq!((response.status, response.header("cache-control")), (200, Some("no-store")), "{response:?}");
    let text = |name: &str| response.json()[name].as_str().unwrap().to_owned();
    (text("access_token"), text("refresh_token"))
}

pub fn connect(gate: &Gate, who: &str, changes: Fields) -> (String, String) {
    pair(redeem(gate, &code(gate, who, changes), &[]).send())
}

pub fn refresh(gate: &Gate, token: &str, changes: Fields) -> RawResponse {
    gate.post("/oauth/token")
        .form(&changed(
            &[("grant_type", "refresh_token"), ("client_id", "app"), ("refresh_token", token)],
            changes,
        ))
        .send()
}

fn error(response: RawResponse) -> (u16, String) {
    (response.status, response.json()["error"].as_str().unwrap().to_owned())
}

fn works(gate: &Gate, access: &str) -> bool {
    gate.post("/mcp").bearer(access).status() == 200
}

#[test]
fn the_challenge_leads_to_the_metadata_under_any_mount_and_sub_path() {
    let gate = WorkDir::with(&with_oauth(
        json!({"server": {"public_url": "https://gate.test/sub", "mount": "/_g"}}),
    ))
    .serve(&[]);
    let document = "/.well-known/oauth-protected-resource/sub/mcp";
    let expected =
        format!(r#"Bearer realm="tokengate", resource_metadata="{SITE}{document}", scope="read write""#);
    assert_eq!(gate.post("/mcp").send().header("www-authenticate"), Some(expected.as_str()));
    let resource = gate.get(document).send().json();
    assert_eq!(
        (&resource["resource"], &resource["authorization_servers"]),
        (&json!("https://gate.test/sub/mcp"), &json!(["https://gate.test/sub"]))
    );
    let server = gate.get("/.well-known/oauth-authorization-server/sub").send();
    assert_eq!(server.json()["token_endpoint"], "https://gate.test/sub/_g/oauth/token");
    assert_eq!(server.header("access-control-allow-origin"), Some("*"));
    assert_eq!(gate.get("/.well-known/oauth-protected-resource/elsewhere").status(), 404);
}

#[test]
fn under_a_sub_path_a_resource_covers_only_itself() {
    let gate =
        WorkDir::with(&with_oauth(json!({"server": {"public_url": "https://gate.test/app"}}))).serve(&[]);
    let statuses = |resource| {
        let (access, _) = connect(&gate, "a", &[("resource", resource)]);
        ["/app/mcp", "/mcp", "/app/app", "/app/admin"].map(|path| gate.post(path).bearer(&access).status())
    };
    assert_eq!(statuses("https://gate.test/app/mcp"), [200, 200, 401, 401]);
    assert_eq!(statuses("https://gate.test/app/app"), [401, 401, 200, 401]);
}

#[test]
fn an_instance_with_another_config_leaves_a_grant_alone() {
    let gate = start(json!({}));
    let (access, _) = connect(&gate, "b", &[]);
    let mut other = gate.dir.serve(&["--admin-token-hashes", &hash("a")]);
    other.signal(Signal::TERM);
    other.child.wait().unwrap();
    gate.send_sighup();
    assert!(works(&gate, &access));
}

#[test]
fn an_anonymous_user_signs_in_first_and_the_consent_page_shows_the_details() {
    let gate = start(json!({}));
    let login = gate.get(&authorize_url(&[])).send();
    let signed_in = gate.post(login.location()).form(&[("token", &token("a"))]).send();
    assert_eq!(signed_in.location(), authorize_url(&[]));
    let cookie = signed_in.cookie().unwrap();
    let page = gate.get(signed_in.location()).cookie(&cookie).send();
    assert_has(&page.body, &["The &lt;App&gt;", "app.test", ">read<", ">write<"]);
    assert_has(page.header("content-security-policy").unwrap(), &["frame-ancestors 'none'"]);
    let denied =
        answer(&gate.post(signed_in.location()).cookie(&cookie).form(&[("decision", "deny")]).send());
    assert_eq!(["error", "state", "iss"].map(|name| denied[name].as_str()), ["access_denied", "s &", SITE]);
}

#[test]
fn a_bad_authorization_request_gets_the_specs_error() {
    let gate = start(json!({}));
    for (who, changes, expected) in [
        ("a", &[("code_challenge", "")][..], "invalid_request"),
        ("a", &[("code_challenge_method", "")], "invalid_request"),
        ("a", &[("code_challenge_method", "plain")], "invalid_request"),
        ("a", &[("scope", "read"), ("scope", "write")], "invalid_request"),
        ("a", &[("response_type", "token")], "unsupported_response_type"),
        ("a", &[("resource", "https://other.test/mcp")], "invalid_target"),
        ("a", &[("resource", "https://gate.test/a/../b")], "invalid_target"),
        ("a", &[("resource", "https://gate.test/\u{202e}")], "invalid_target"),
        ("a", &[("resource", &format!("{SITE}/{}", "x".repeat(600)))], "invalid_target"),
    ] {
        let answer = answer(&consent(&gate, who, changes).send());
        assert_eq!((answer["error"].as_str(), answer.get("code")), (expected, None), "{changes:?}");
    }
}

#[test]
fn nothing_is_sent_to_an_unregistered_uri_nor_allowed_from_another_site_or_in_open_mode() {
    let gate = start(json!({}));
    for uri in [
        "https://evil.test/callback",
        "https://app.test/callback/x",
        "https://app.test:8443/callback",
        "https://app.test/callback?x",
        "http://localhost:1/callback",
        "http://127.0.0.1:1@evil.test/callback",
        "",
    ] {
        let response = consent(&gate, "a", &[("redirect_uri", uri)]).send();
        assert_eq!((response.status, response.header("location")), (400, None), "{uri}");
    }
    assert_eq!(consent(&gate, "a", &[("client_id", "unknown")]).status(), 400);
    assert!(!code(&gate, "a", &[("redirect_uri", "http://127.0.0.1:4321/callback")]).is_empty());
    assert_eq!(consent(&gate, "a", &[]).header("Sec-Fetch-Site", "cross-site").status(), 403);
    gate.reload_to(with_oauth(tokens(&[])));
    assert_eq!(gate.post(&authorize_url(&[])).form(&[("decision", "allow")]).status(), 403);
}

#[test]
fn a_code_works_once_for_its_own_client_verifier_and_uri_on_any_instance() {
    let gate = start(json!({}));
    let (other, code) = (gate.dir.serve(&[]), code(&gate, "a", &[("resource", "https://gate.test/mcp")]));
    for (changes, expected) in [
        (&[("code_verifier", &*VERIFIER.replace('d', "e"))][..], (400, "invalid_grant")),
        (&[("code_verifier", CHALLENGE)], (400, "invalid_grant")),
        (&[("code_verifier", "")], (400, "invalid_request")),
        (&[("client_id", "private"), ("client_secret", &token("client"))], (400, "invalid_grant")),
        (&[("client_id", "unknown")], (401, "invalid_client")),
        (&[("redirect_uri", "http://127.0.0.1/callback")], (400, "invalid_grant")),
        (&[("resource", "https://gate.test/other")], (400, "invalid_target")),
        (&[("grant_type", "password")], (400, "unsupported_grant_type")),
    ] {
        assert_eq!(
            error(redeem(&gate, &code, changes).send()),
            (expected.0, expected.1.into()),
            "{changes:?}"
        );
    }
    let (access, refresh_token) =
        pair(redeem(&gate, &code, &[("redirect_uri", "")]).header("Origin", "https://app.test").send());
    assert_eq!([&access, &refresh_token, &code].map(|bearer| works(&gate, bearer)), [true, false, false]);
    for _ in 0..2 {
        assert_eq!(error(redeem(&other, &code, &[]).send()), (400, "invalid_grant".into()));
    }
    eventually("the grant dies", || !works(&gate, &access));
}

#[test]
fn a_client_with_a_secret_may_send_it_either_way() {
    let gate = start(json!({}));
    let register = |metadata| gate.post("/oauth/register").json(metadata).send();
    let before = gate.dir.read(STATE);
    for uri in [
        "http://app.test/cb",
        "javascript:alert(1)",
        "https://app.test/cb#x",
        "https://evil.test\\@app.test/",
    ] {
        assert_eq!(error(register(json!({"redirect_uris": [uri]}))), (400, "invalid_redirect_uri".into()));
    }
    let registered =
        register(json!({"redirect_uris": [CALLBACK], "token_endpoint_auth_method": "client_secret_basic"}))
            .json();
    assert_eq!(gate.dir.read(STATE), before);

    let configured_secret = token("client");
    for (id, secret) in [
        ("private", configured_secret.as_str()),
        (registered["client_id"].as_str().unwrap(), registered["client_secret"].as_str().unwrap()),
    ] {
        let attempt = |fields: Fields| redeem(&gate, &code(&gate, "a", &[("client_id", id)]), fields);
        let basic = format!(
            "Basic {}",
            base64::Engine::encode(&base64::prelude::BASE64_STANDARD, format!("{id}:{secret}"))
        );
        let statuses = [
            attempt(&[("client_id", id)]),
            attempt(&[("client_id", id), ("client_secret", "wrong")]),
            attempt(&[("client_id", id), ("client_secret", secret)]),
            attempt(&[("client_id", "")]).header("Authorization", basic),
        ];
        assert_eq!(statuses.map(|request| request.status()), [401, 401, 200, 200]);
    }
}

#[test]
fn an_access_token_is_for_its_resource_and_scope_and_no_more_than_its_grantor() {
    let gate = WorkDir::with(&with_oauth(json!({"upstream": {"own_authorization": true}}))).serve(&[]);
    let (access, _) = connect(&gate, "a", &[("resource", "HTTPS://Gate.Test:443/mcp/")]);
    let received = gate.post("/mcp").bearer(&access).send().received();
    assert_eq!(
        [&received["x-auth-request-user"], &received["x-auth-request-role"], &received["authorization"]],
        [&json!("a"), &json!("write"), &json!(null)]
    );
    let elsewhere = gate.get("/other").bearer(&access).send();
    assert_eq!(
        (elsewhere.status, elsewhere.header("www-authenticate").unwrap().contains("invalid_token")),
        (401, true)
    );

    let (whole_site, _) = connect(&gate, "a", &[]);
    let verify = |host| {
        gate.get("/api/auth/verify").headers(&[
            ("X-Forwarded-Method", "GET"),
            ("X-Forwarded-Uri", "/x"),
            ("X-Forwarded-Host", host),
        ])
    };
    assert_eq!(["gate.test", "other.test"].map(|host| verify(host).bearer(&whole_site).status()), [200, 401]);
    for path in ["/api/auth/keys", "/api/auth/status", "/api/v1/metrics", "/auth/apps", "/api/auth/verify"] {
        assert_eq!(gate.get(path).bearer(&whole_site).status(), 401, "{path}");
    }
    assert_has(
        gate.post(&authorize_url(&[])).bearer(&whole_site).form(&[("decision", "allow")]).send().location(),
        &["/login"],
    );
    assert_eq!(gate.post("/api/v1/session").json(json!({ "token": whole_site })).status(), 401);

    let too_weak = gate.post("/mcp").bearer(&connect(&gate, "a", &[("scope", "read")]).0).send();
    assert_eq!(
        (too_weak.status, too_weak.header("www-authenticate").unwrap().contains("insufficient_scope")),
        (403, true)
    );
    let (scoped, _) = connect(&gate, "scoped", &[]);
    assert_eq!(["/mcp/one", "/mcp/two"].map(|path| gate.post(path).bearer(&scoped).status()), [200, 403]);

    gate.reload_to(with_oauth(json!({"auth": {"admin_tokens": [entry_with("a", json!({"role": "read"}))]}})));
    assert_eq!(
        [gate.get("/mcp"), gate.post("/mcp")].map(|request| request.bearer(&access).status()),
        [200, 403]
    );
    gate.reload_to(with_oauth(json!({"server": {"public_url": "https://moved.test"}})));
    assert!(!works(&gate, &access));
}

#[test]
fn refresh_tokens_rotate_and_reuse_after_the_grace_period_revokes_the_grant() {
    let gate = start(json!({"refresh_grace": "3s"}));
    let (_, first) = connect(&gate, "a", &[]);
    assert_eq!(
        error(refresh(&gate, &first, &[("client_id", "private"), ("client_secret", &token("client"))])),
        (400, "invalid_grant".into())
    );
    let parallel = std::thread::scope(|scope| {
        [(); 4]
            .map(|()| scope.spawn(|| pair(refresh(&gate, &first, &[]))))
            .map(|thread| thread.join().unwrap())
    });
    assert!(parallel.iter().all(|(access, _)| works(&gate, access)));
    let (narrow, latest) = pair(refresh(&gate, &parallel[2].1, &[("scope", "read")]));
    assert_eq!(gate.post("/mcp").bearer(&narrow).status(), 403);

    eventually("the grace ends", || refresh(&gate, &first, &[]).status == 400);
    assert!(!works(&gate, &parallel[0].0));
    assert_eq!(error(refresh(&gate, &latest, &[])), (400, "invalid_grant".into()));
}

#[test]
fn codes_tokens_and_grants_expire_and_are_pruned() {
    let mut gate =
        start(json!({"code_lifetime": "2s", "access_token_lifetime": "3s", "refresh_token_lifetime": "5s"}));
    let unused = code(&gate, "a", &[]);
    let (access, refresh_token) = connect(&gate, "a", &[]);
    eventually("the access token expires", || !works(&gate, &access));
    assert_eq!(error(redeem(&gate, &unused, &[]).send()), (400, "invalid_grant".into()));
    eventually("the grant expires", || !gate.get("/auth/apps").by("a").send().body.contains("app.test"));
    assert_eq!(error(refresh(&gate, &refresh_token, &[])), (400, "invalid_grant".into()));
    assert!(gate.dir.read(STATE).contains("app.test"));
    gate.signal(Signal::TERM);
    gate.child.wait().unwrap();
    assert!(!gate.dir.read(STATE).contains("app.test"));
}

#[test]
fn a_grant_survives_a_restart_and_ends_with_its_credential_client_or_revocation() {
    let first = start(json!({}));
    let [of_a, of_b, by_access, by_refresh] = ["a", "b", "a", "a"].map(|who| connect(&first, who, &[]));
    let dir = first.dir.clone();
    drop(first);
    let gate = dir.serve(&[]);
    for (revoked, (access, _)) in [(&by_access.0, &by_access), (&by_refresh.1, &by_refresh)] {
        assert!(works(&gate, access));
        assert_eq!(
            gate.post("/oauth/revoke").form(&[("client_id", "app"), ("token", revoked)]).status(),
            200
        );
        assert!(!works(&gate, access));
    }
    assert!(!gate.get("/auth/apps").by("read").send().body.contains("app.test"));
    let grant = serde_json::from_str::<Value>(&dir.read(STATE)).unwrap()["grants"][0]["id"].clone();
    assert_eq!(gate.post("/auth/apps").by("read").form(&[("id", grant.as_str().unwrap())]).status(), 404);

    let mut held = OpenStreams::open(gate.address, &of_b.0);
    gate.reload_to(with_oauth(tokens(&["a"])));
    held.assert_ends();
    assert_eq!([refresh(&gate, &of_b.1, &[]).status, refresh(&gate, &of_a.1, &[]).status], [400, 200]);
    gate.reload_to(with_oauth(json!({"auth": {"oauth": {"clients": []}}})));
    assert!(!works(&gate, &of_a.0));
}

#[test]
fn a_state_from_before_oauth_opens_unchanged() {
    let sample = include_str!("../fixtures/state-v1.json");
    let dir = WorkDir::with(&with_oauth(json!({})));
    std::fs::create_dir(dir.path("state")).unwrap();
    dir.write(STATE, sample);
    let gate = dir.serve(&[]);
    let code = code(&gate, "fixture", &[]);
    assert_eq!(dir.read(STATE), sample);
    assert_eq!(gate.get("/x").bearer(&pair(redeem(&gate, &code, &[]).send()).0).status(), 200);
}

#[test]
fn a_call_outlives_its_access_token_but_not_its_grant_and_is_never_answered_401() {
    let upstream = MockUpstream::new();
    let config = with_oauth(json!({"auth": {"oauth": {"access_token_lifetime": "3s"}}}));
    let gate = WorkDir::with(&config).serve(&["--upstream", &upstream.url()]);
    let [(kept, _), (revoked, refresh_token)] = ["a", "b"].map(|who| connect(&gate, who, &[]));
    let begin =
        |method, access: &str| (gate.request(method, "/mcp").bearer(access).open(), upstream.accept());
    let [mut call, mut streamed, mut subscription, mut doomed] =
        [("POST", &kept), ("POST", &kept), ("GET", &kept), ("POST", &revoked)]
            .map(|(method, access)| begin(method, access));
    for (client, server) in [&mut streamed, &mut subscription] {
        server.write("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n");
        assert_eq!(client.head().unwrap().status, 200);
    }
    crate::streams::assert_cut(&mut subscription.0);

    gate.post("/oauth/revoke").form(&[("client_id", "app"), ("token", &refresh_token)]).send();
    let refusal = doomed.0.response().unwrap();
    assert_eq!((refusal.status, refusal.header("www-authenticate")), (403, None));
    call.1.write("HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\ndone");
    streamed.1.write("4\r\ndone\r\n");
    assert_eq!([call.0.response().unwrap().body, streamed.0.chunk().unwrap().unwrap()], ["done", "done"]);
    assert_eq!(gate.post("/mcp").bearer(&kept).status(), 401);
}
