//! What a release handed out still works, and what it revoked still does not.

use serde_json::{Value, json};

use super::{ALL, V0_2, caller, sent_by, text};
use crate::support::*;

fn ping(gate: &Gate, path: &str, access_token: &Value) -> Request {
    let request = gate.post(path).header("Content-Type", "application/json").bearer(text(access_token));
    request.json(json!({"jsonrpc": "2.0", "id": 1, "method": "ping"}))
}

fn refresh(gate: &Gate, grant: &Value, refresh_token: &Value) -> RawResponse {
    let [id, secret] = ["client_id", "client_secret"].map(|name| (name, text(&grant[name])));
    let form = [("grant_type", "refresh_token"), id, secret, ("refresh_token", text(refresh_token))];
    gate.post("/_gate/oauth/token").form(&form).send()
}

fn redeem(gate: &Gate, code: &Value) -> RawResponse {
    let form = [
        ("grant_type", "authorization_code"),
        ("client_id", "app"),
        ("client_secret", &token("client")),
        ("code", text(code)),
        ("code_verifier", crate::oauth::VERIFIER),
    ];
    gate.post("/_gate/oauth/token").form(&form).send()
}

#[test]
fn the_password_and_the_cookies_still_sign_in_and_a_signed_out_one_does_not() {
    for release in ALL {
        let (gate, issued) = release.upgraded();
        let callers = ["token", "key", "account", "sso"]
            .map(|kind| caller(gate.get("/x").cookie(text(&issued["cookies"][kind]))));
        assert_eq!(callers, ["admin admin", "minted write", "root admin", "ada_1 write"], "{release:?}");
        assert_eq!(gate.get("/x").cookie(text(&issued["signed_out_cookie"])).status(), 401, "{release:?}");
        let login = json!({"username": "root", "password": issued["password"]});
        assert_eq!(gate.post("/_gate/api/auth/login").json(login).status(), 200, "{release:?}");
    }
}

#[test]
fn oauth_clients_codes_and_tokens_still_work() {
    for release in ALL {
        let (gate, issued) = release.upgraded();
        // The first is for a client that registered itself.
        for (grantor, expected) in
            [("token", "admin write"), ("account", "root write"), ("sso", "ada_1 write")]
        {
            let grant = &issued["grants"][grantor];
            assert_eq!(caller(ping(&gate, "/mcp", &grant["access_token"])), expected, "{release:?}");
            assert_eq!(ping(&gate, "/x", &grant["access_token"]).status(), 401, "{release:?}");
            let refreshed = refresh(&gate, grant, &grant["refresh_token"]).json();
            assert_eq!(caller(ping(&gate, "/mcp", &refreshed["access_token"])), expected, "{release:?}");
        }
        assert_eq!(redeem(&gate, &issued["unspent_code"]).status, 200, "{release:?}");
    }
}

#[test]
fn a_grant_keeps_its_service_and_its_scope_through_a_refresh() {
    let (gate, issued) = V0_2.upgraded();
    for (name, path, other_path, expected) in [
        ("service", "/tools/mcp", "/mcp", "minted write"),
        ("read", "/mcp", "/tools/mcp", "admin read"),
        ("admin", "/mcp", "/tools/mcp", "admin admin"),
        ("refreshed", "/mcp", "/tools/mcp", "admin write"),
    ] {
        let grant = &issued["grants"][name];
        let refreshed = refresh(&gate, grant, &grant["refresh_token"]).json();
        assert_eq!(caller(ping(&gate, path, &refreshed["access_token"])), expected);
        assert_eq!(ping(&gate, other_path, &refreshed["access_token"]).status(), 403, "{name}");
    }
}

#[test]
fn a_spent_code_and_a_replaced_refresh_token_are_denied_and_end_their_grants() {
    let (gate, issued) = V0_2.upgraded();
    let grants = &issued["grants"];
    let statuses =
        || ["account", "refreshed"].map(|name| ping(&gate, "/mcp", &grants[name]["access_token"]).status());
    assert_eq!(statuses(), [200, 200]);
    for response in [
        redeem(&gate, &issued["spent_code"]),
        refresh(&gate, &grants["refreshed"], &issued["replaced_refresh_token"]),
        refresh(&gate, &grants["revoked"], &grants["revoked"]["refresh_token"]),
    ] {
        assert_eq!((response.status, text(&response.json()["error"])), (400, "invalid_grant"));
    }
    assert_eq!(statuses(), [401, 401]);
}

#[test]
fn only_a_link_works_in_the_url() {
    let (gate, issued) = V0_2.upgraded();
    let statuses = ["link", "key-link", "grafana", "key-paths"]
        .map(|name| gate.get(&format!("/x?access_token={}", text(&issued["tokens"][name]))).status());
    assert_eq!(statuses, [200, 200, 401, 401]);
}

#[test]
fn a_user_keeps_the_claims_in_the_cookie() {
    let (gate, issued) = V0_2.upgraded();
    let received = sent_by(gate.get("/x"), &issued, "cookies/sso").send().received();
    assert_eq!(received["x-auth-request-email"], "ada@example.com");
    let me = sent_by(gate.get("/_gate/api/auth/me"), &issued, "cookies/sso").send().json();
    assert_eq!(me["user"]["name"], "Ada");
}
