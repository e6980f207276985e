//! The promises to users of release 0.1.0. Its binary wrote the fixtures: never change them, only add.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::path::PathBuf;

use axum::extract::{FromRequestParts, OptionalFromRequestParts};
use axum::response::Response;
use serde_json::{Value, json};

use crate::support::*;

const STATE: &str = "tokengate-state/state.json";
const STATE_SAMPLE: &str = include_str!("../fixtures/release-0.1.0/state.json");

/// A gate on the release's config and state, and what the release handed out.
fn upgraded() -> (Gate, Value) {
    let site = Site::new();
    site.write(CONFIG, include_str!("../fixtures/release-0.1.0/config.json"));
    site.write("upstream-secret", "secret-for-the-upstream\n");
    site.write("client-secret", "web-app-secret\n");
    std::fs::create_dir(site.path("tokengate-state")).unwrap();
    site.write(STATE, STATE_SAMPLE);
    let issued = serde_json::from_str(include_str!("../fixtures/release-0.1.0/issued.json")).unwrap();
    (site.serve(&["--upstream", &Upstream::shared().url()]), issued)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// Name and role, as the upstream is told them.
fn caller(request: Request) -> String {
    let seen = request.send().seen();
    format!("{} {}", text(&seen["x-auth-request-user"]), text(&seen["x-auth-request-role"]))
}

#[test]
fn its_config_and_state_open_whole_and_mean_the_same() {
    let (gate, issued) = upgraded();
    let checked = gate.site.run(&["check"]);
    assert_eq!((checked.code, checked.err.as_str()), (Some(0), ""));
    for (name, expected) in
        [("admin", [200, 200, 200, 200]), ("grafana", [200, 403, 403, 403]), ("minted", [200, 200, 200, 403])]
    {
        let requests = [gate.get("/x"), gate.post("/x"), gate.get("/y"), gate.get("/x/admin")];
        let statuses = requests.map(|request| request.bearer(text(&issued["tokens"][name])).status());
        assert_eq!(statuses, expected, "{name}");
    }
    let seen = gate.get("/open").header("Host", "gate.test").send().seen();
    assert_eq!([&seen["host"], &seen["authorization"]], ["gate.test", "Bearer secret-for-the-upstream"]);
    assert_eq!([gate.post("/open").status(), gate.get("/pub/api/v1").status()], [401, 401]);
    let login = json!({"username": "root", "password": issued["password"]});
    assert_eq!(gate.post("/_gate/api/auth/login").json(login).status(), 200);
    assert_eq!(gate.site.read(STATE), STATE_SAMPLE);
}

/// `tests/interop/test_release.py` has the cookie of a sign-in under way, which needs the clock set back.
#[test]
fn its_cookies_still_sign_in_and_a_signed_out_one_does_not() {
    let (gate, issued) = upgraded();
    let callers = ["token", "key", "account", "sso"]
        .map(|kind| caller(gate.get("/x").cookie(text(&issued["cookies"][kind]))));
    assert_eq!(callers, ["admin admin", "minted write", "root admin", "ada_1 write"]);
    assert_eq!(gate.get("/x").cookie(text(&issued["signed_out_cookie"])).status(), 401);
}

#[test]
fn its_oauth_clients_codes_and_tokens_still_work() {
    let (gate, issued) = upgraded();
    // The first is for a client that registered itself.
    for (grantor, expected) in [("token", "admin write"), ("account", "root write"), ("sso", "ada_1 write")] {
        let grant = &issued["grants"][grantor];
        assert_eq!(caller(gate.post("/mcp").bearer(text(&grant["access_token"]))), expected);
        assert_eq!(gate.post("/x").bearer(text(&grant["access_token"])).status(), 401);
        let [id, secret, refresh] =
            ["client_id", "client_secret", "refresh_token"].map(|name| (name, text(&grant[name])));
        let form = [("grant_type", "refresh_token"), id, secret, refresh];
        let refreshed = gate.post("/_gate/oauth/token").form(&form).send().json();
        assert_eq!(caller(gate.post("/mcp").bearer(text(&refreshed["access_token"]))), expected);
    }
    let redeemed = gate.post("/_gate/oauth/token").form(&[
        ("grant_type", "authorization_code"),
        ("client_id", "app"),
        ("client_secret", &token("client")),
        ("code", text(&issued["unspent_code"])),
        ("code_verifier", crate::oauth::VERIFIER),
    ]);
    assert_eq!(redeemed.status(), 200);
}

#[test]
fn its_commands_flags_variables_and_defaults_are_all_there() {
    let rows = include_str!("../fixtures/release-0.1.0/commands.txt").lines().skip(1);
    let rows: Vec<(&str, &str)> = rows.map(|row| row.split_once('\t').unwrap()).collect();
    for rows in rows.chunk_by(|one, other| one.0 == other.0) {
        let command: Vec<&str> = rows[0].0.split_whitespace().chain(["--help"]).collect();
        let help = Site::new().run(&command).out.split_whitespace().collect::<Vec<_>>().join(" ");
        assert_has(&help, &rows.iter().map(|row| row.1).collect::<Vec<_>>());
    }
}

/// Most of this is checked by compiling it.
#[test]
fn its_library_items_keep_their_signatures_and_traits() {
    use tokengate::{ConfigError, ConfigLoader, Gate, GateLayer, GateService, Identity, Reloaded, Role};

    fn shareable<T: Clone + Debug + Send + Sync + Unpin + 'static>() {}
    fn error<T: std::error::Error + PartialEq>() {}
    fn printable<T: Display>() {}
    fn plain<T: Copy + Ord + Hash + serde::Serialize + serde::de::DeserializeOwned>() {}
    fn extractor<T: FromRequestParts<(), Rejection = Response> + OptionalFromRequestParts<()>>() {}
    fn layer<T: tower_layer::Layer<axum::Router, Service = GateService<axum::Router>>>() {}
    fn service<T: tower_service::Service<axum::extract::Request, Response = Response, Future: Send>>() {}
    fn revoked(who: &Identity) -> impl Future<Output = ()> + Send {
        who.revoked()
    }

    let _ = [shareable::<Gate>, shareable::<GateLayer>, shareable::<GateService<axum::Router>>];
    let _ = [shareable::<ConfigLoader>, shareable::<ConfigError>, shareable::<Reloaded>];
    let _ = [shareable::<Identity>, shareable::<Role>, error::<ConfigError>, plain::<Role>];
    let _ = [printable::<Reloaded>, printable::<Role>, extractor::<Identity>, layer::<GateLayer>];
    let _ = (service::<GateService<axum::Router>>, revoked);

    let _: fn(PathBuf) -> Result<Gate, ConfigError> = Gate::from_file;
    let _: fn(&'static str) -> Result<Gate, ConfigError> = Gate::from_file;
    let _: fn(ConfigLoader) -> Result<Gate, ConfigError> = Gate::new;
    let _: fn(&Gate) -> bool = Gate::is_open;
    let _: fn(&Gate) -> GateLayer = Gate::layer;
    let _: fn(&Gate) -> Result<Reloaded, ConfigError> = Gate::reload;
    let _: fn(&Gate) -> std::io::Result<()> = Gate::reload_on_sighup;
    let _: [fn() -> ConfigLoader; 2] = [ConfigLoader::new, ConfigLoader::default];
    let _: fn(ConfigLoader, PathBuf) -> ConfigLoader = ConfigLoader::file;
    let _: [fn(ConfigLoader, &'static str) -> ConfigLoader; 2] =
        [ConfigLoader::file, ConfigLoader::admin_token_hashes];
    let _: fn(ConfigLoader, String) -> ConfigLoader = ConfigLoader::admin_token_hashes;
    let _: fn(ConfigLoader) -> ConfigLoader = ConfigLoader::environment;
    let _: fn(&Reloaded) -> bool = Reloaded::changed;
    let _: fn(&Reloaded) -> &[String] = Reloaded::warnings;
    let _: fn(&Identity) -> &str = Identity::name;
    let _: fn(&Identity) -> Role = Identity::role;
    let _: fn(&Identity) -> Option<&str> = Identity::email;
    let _: fn() -> std::process::ExitCode = tokengate::run_command_line;

    let roles = [Role::Read, Role::Write, Role::Admin];
    assert!(roles.is_sorted());
    assert_eq!(json!(roles), json!(["read", "write", "admin"]));
    assert_eq!(roles.map(Role::as_str), ["read", "write", "admin"]);
}
