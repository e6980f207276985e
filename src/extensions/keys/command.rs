//! The `tokengate client keys` command, which calls the keys API of a running gate.

use clap::{CommandFactory, FromArgMatches, Parser};
use http::Method;
use serde_json::{Value, json};

use super::api::KEYS;
use crate::cli::{
    ApiArgs, ApiClient, CliError, CliResult, PermissionArgs, RestrictionArgs, block_on, exit_code,
    parse_expiry, print, print_table, warn,
};
use crate::credential::TokenId;
use crate::policy::{describe_limits, to_strings};
use crate::registry::ExtensionCommand;
use crate::util::time::{format_time, parse_duration};

/// List, create, limit, rotate and revoke minted keys
#[derive(Parser)]
#[command(name = "keys")]
enum KeysCommand {
    /// List minted keys and configured tokens
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Mint a key and show it once
    Create {
        /// A name for logs and listings
        name: String,
        #[command(flatten)]
        permissions: PermissionArgs,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Replace a minted key's limits and networks; with no flag, remove them
    Limit {
        id: String,
        #[command(flatten)]
        restrictions: RestrictionArgs,
    },
    /// Mint a successor to a key, and let the old one expire
    Rotate {
        id: String,
        /// How long the old key keeps working; 0s revokes it
        #[arg(long, default_value = "1h", value_name = "DURATION", value_parser = parse_duration)]
        grace: u64,
        /// When the successor expires: a duration such as 90d, or a date [default: it lives as long as the old one was to]
        #[arg(long, value_name = "WHEN", value_parser = parse_expiry)]
        expires: Option<u64>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Revoke a minted key
    Revoke { id: String },
}

pub fn command() -> ExtensionCommand {
    let run = |parent: &_, matches: &_, sections: &_| {
        exit_code(block_on(async {
            let api = ApiClient::from_args(sections, &ApiArgs::from_arg_matches(parent)?)?;
            run(&api, &KeysCommand::from_arg_matches(matches)?).await
        }))
    };
    ExtensionCommand { parent: "client", definition: KeysCommand::command(), run }
}

async fn run(api: &ApiClient, command: &KeysCommand) -> CliResult {
    match command {
        KeysCommand::List { json } => {
            let keys = api.call(Method::GET, KEYS, None).await?;
            if *json { print(keys) } else { print_keys(&keys) }
        }
        KeysCommand::Create { name, permissions, json } => {
            let minted = api.call(Method::POST, KEYS, Some(new_key(name, permissions))).await?;
            for warning in minted["warnings"].as_array().into_iter().flatten() {
                warn(warning.as_str().unwrap_or_default().replace(char::is_control, " "));
            }
            if *json { print(minted) } else { print_minted(&minted) }
        }
        KeysCommand::Limit { id, restrictions } => {
            let (limits, networks) = (restrictions.limits(), restrictions.networks());
            let change = json!({ "limits": limits.if_any(), "networks": to_strings(&networks) });
            api.call(Method::PATCH, &path_of(id)?, Some(change)).await?;
            print(match describe_limits(limits, &networks).as_str() {
                "" => format!("{id} has no limits of its own."),
                summary => format!("{id} is limited to {summary}."),
            })
        }
        KeysCommand::Rotate { id, grace, expires, json } => {
            let rotation = json!({ "grace": format!("{grace}s"), "expiresAt": expires.map(format_time) });
            let minted = api.call(Method::POST, &format!("{}/rotate", path_of(id)?), Some(rotation)).await?;
            if *json { print(minted) } else { print_minted(&minted) }
        }
        KeysCommand::Revoke { id } => {
            api.call(Method::DELETE, &path_of(id)?, None).await?;
            print(format!("Revoked {id}."))
        }
    }
}

fn path_of(id: &str) -> CliResult<String> {
    let path = TokenId::parse(id.as_bytes()).map(|id| format!("{KEYS}/{id}"));
    path.ok_or_else(|| CliError::bad_input("an id has 16 hex digits; see `tokengate client keys list`"))
}

fn new_key(name: &str, args: &PermissionArgs) -> Value {
    let mut key = json!({ "name": name, "role": args.role, "expiresAt": args.expires.map(format_time) });
    // Unset restrictions are omitted, because an older gate rejects unknown fields.
    for (field, value) in args.to_permissions().restrictions() {
        key[if field == "in_url" { "inUrl" } else { field }] = value;
    }
    key
}

fn print_keys(keys: &Value) -> CliResult {
    let fields = ["id", "name", "prefix", "role", "source", "expiresAt", "lastUsedAt"];
    let mut rows = vec![["ID", "NAME", "PREFIX", "ROLE", "SOURCE", "EXPIRES", "LAST USED"].map(String::from)];
    rows.extend(keys.as_array().into_iter().flatten().map(|key| fields.map(|field| text(&key[field]))));
    print_table(&rows)
}

fn print_minted(minted: &Value) -> CliResult {
    print(format!("Key {}, shown only this once:\n  {}", text(&minted["id"]), text(&minted["key"])))?;
    if let Some(link) = minted.get("link") {
        print(format!("Link to share:\n  {}", text(link)))?;
    }
    let Some(entry) = minted.get("entry") else { return Ok(()) };
    print(format!("The gate has no state directory, so add this to auth.admin_tokens:\n  {entry}"))
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or("-").escape_debug().to_string()
}
