//! The `auth` commands that work on tokens in the config file.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};

use super::api_client::local_address;
use super::args::{AddToken, ListTokens, RevokeToken, RotateToken};
use super::options::given;
use super::{CliError, CliResult, note, print, print_table, read_line};
use crate::auth::{ClientInfo, Peer};
use crate::config::{ConfigLoader, Editor, ListenerId, Sections};
use crate::credential::Token;
use crate::message::Headers;
use crate::policy::{Permissions, Role, TokenEntry, describe_limits, parse_label, to_strings};
use crate::util::time::{self, format_time};

pub fn add(sections: &Sections, options: &AddToken) -> CliResult {
    let label = options.label.as_deref().map(parse_label).transpose();
    let label = label.map_err(|problem| CliError::bad_input(format!("--label: {problem}")))?;
    let token = Token::mint();
    let entry = TokenEntry::new(
        token.hash(),
        label,
        options.permissions.to_permissions(),
        options.permissions.expires,
    );
    entry
        .permissions
        .check_in_url()
        .map_err(|problem| CliError::bad_input(format!("--in-url: {problem}")))?;

    let file = given(options.config.as_ref());
    if let Some(path) = file {
        let mut editor = Editor::open(path)?;
        if editor.draft.tokens().iter().any(|other| other.label == entry.label) {
            note("warning: another token has that label; to replace one, use `tokengate auth rotate-token`");
        }
        editor.draft.add(&entry)?;
        save(editor, path)?;
        let config = entry
            .permissions
            .services
            .as_ref()
            .and_then(|_| ConfigLoader::new().file(path).load(sections).0.ok());
        config
            .iter()
            .flat_map(|config| config.services.warnings_for(&entry))
            .for_each(|warning| note(format!("warning: {warning}")));
    }
    show_new(sections, &token, &entry, options.json, file)
}

pub fn list(options: &ListTokens) -> CliResult {
    // Copied, so that the file is not locked while a slow reader takes the output.
    let tokens: Vec<Arc<TokenEntry>> =
        Editor::open(options.file.or_default())?.draft.tokens().iter().cloned().collect();
    warn_if_shadowed();
    if options.json {
        print(tokens.iter().map(|entry| to_json(entry)).collect::<Value>())
    } else {
        print_list(&tokens)
    }
}

fn to_json(entry: &TokenEntry) -> Value {
    let mut json = json!({
        "id": entry.hash.id().to_string(), "label": entry.label, "role": entry.permissions.role, "paths": null,
        "expires_at": entry.expires_at.map(format_time), "expired": !entry.is_live(time::now()),
    });
    entry.permissions.restrictions().for_each(|(key, value)| json[key] = value);
    json
}

/// The last two columns appear only if some token needs them.
fn print_list(tokens: &[Arc<TokenEntry>]) -> CliResult {
    let has_services = tokens.iter().any(|entry| entry.permissions.services.is_some());
    let (services_heading, all_services) = if has_services { ("SERVICES", "all") } else { ("", "") };
    let row = |entry: &Arc<TokenEntry>| {
        let Permissions { role, services, paths, tools, networks, limits, in_url } = &entry.permissions;
        let expiry = entry.expires_at.map_or("never".to_owned(), format_time);
        let tools = tools.as_ref().map(|names| format!(", tools {}", names.join(" "))).unwrap_or_default();
        [
            entry.hash.id().to_string(),
            entry.label.escape_debug().to_string(),
            format!("{role}{}{tools}", if *in_url { ", in URL" } else { "" }),
            if entry.is_live(time::now()) { expiry } else { format!("{expiry} (expired)") },
            to_strings(paths).map_or("all".to_owned(), |paths| paths.join(" ")),
            services
                .as_ref()
                .map_or(all_services.to_owned(), |names| names.join(" ").escape_debug().to_string()),
            describe_limits(*limits, networks),
        ]
    };
    let mut rows: Vec<_> = tokens.iter().map(row).collect();
    let limits_heading = if rows.iter().all(|[.., limits]| limits.is_empty()) { "" } else { "LIMITS" };
    rows.insert(
        0,
        ["ID", "LABEL", "ROLE", "EXPIRES", "PATHS", services_heading, limits_heading].map(String::from),
    );
    print_table(&rows)
}

pub fn revoke(options: &RevokeToken) -> CliResult {
    let (path, now) = (options.file.or_default(), time::now());
    let mut editor = Editor::open(path)?;
    let entry = only(&options.token, named(editor.draft.tokens().iter(), &options.token))?.clone();
    let others_work =
        editor.draft.tokens().iter().any(|other| other.hash != entry.hash && other.is_live(now));
    if !options.force && (editor.draft.tokens().len() == 1 || (entry.is_live(now) && !others_work)) {
        return Err(CliError::new(
            "this is the last token; add another first, or use --force (without any token the gate is locked, \
             or, unless auth.required is true, open after a reload or restart)",
        ));
    }
    editor.draft.remove(entry.hash.id())?;
    if editor.draft.tokens().is_empty() {
        note("warning: no token is left; unless auth.required is true, a reload or restart OPENS the gate");
    }
    save(editor, path)?;
    print(format!("Revoked {} ({}).", entry.label.escape_debug(), entry.hash.id()))
}

pub fn rotate(sections: &Sections, options: &RotateToken) -> CliResult {
    let path = options.file.or_default();
    let mut editor = Editor::open(path)?;
    let old = find_live(editor.draft.tokens().iter(), &options.token)?.clone();
    let token = Token::mint();
    let successor = old.successor(token.hash(), options.expires);
    editor.draft.add(&successor)?;

    // A grace never lengthens a token's life.
    let end = (time::now() + options.grace).min(old.expires_at.unwrap_or(u64::MAX));
    if options.grace == 0 {
        editor.draft.remove(old.hash.id())?;
    } else {
        editor.draft.set_expiry(old.hash.id(), end)?;
    }
    let namesakes: Vec<String> = named(editor.draft.tokens().iter(), &old.label)
        .into_iter()
        .filter(|entry| entry.is_live(time::now()) && ![old.hash, successor.hash].contains(&entry.hash))
        .map(|entry| entry.hash.id().to_string())
        .collect();
    save(editor, path)?;
    note(format!("The old token ({}) stops working at {}.", old.hash.id(), format_time(end)));
    if !namesakes.is_empty() {
        note(format!(
            "warning: other tokens with this label still work: {}; `tokengate auth revoke-token ID` ends one",
            namesakes.join(", ")
        ));
    }
    if old.expires_at.is_some() && options.expires.is_none() {
        note("warning: the old token had an expiry, and its successor has none; --expires gives it one");
    }
    show_new(sections, &token, &successor, options.json, Some(path))
}

pub fn hash() -> CliResult {
    if io::stdin().is_terminal() {
        note("Paste the token, then press Enter and Ctrl-D.");
    }
    let token = Token::from_input(&read_line("token")?);
    if token.expose().is_empty() {
        return Err(CliError::bad_input("standard input is empty; pipe the token in"));
    }
    if token.expose().len() < 20 {
        note(
            "warning: a short token can be guessed from its hash; `tokengate auth add-token` makes a strong one",
        );
    }
    print(token.hash().expose())
}

/// The token called `name`. Of those that share a label after a rotation, the newest that still works.
pub fn find_live<'a>(
    tokens: impl Iterator<Item = &'a Arc<TokenEntry>>,
    name: &str,
) -> Result<&'a Arc<TokenEntry>, CliError> {
    let mut matches = named(tokens, name);
    let is_rotation = |pair: &[&Arc<TokenEntry>]| {
        pair[0].expires_at.is_some() && pair[0].permissions == pair[1].permissions
    };
    if matches.len() > 1 && matches.windows(2).all(is_rotation) {
        let now = time::now();
        let newest = matches.iter().rposition(|entry| entry.is_live(now)).unwrap_or(matches.len() - 1);
        matches = vec![matches[newest]];
    }
    only(name, matches)
}

fn named<'a>(tokens: impl Iterator<Item = &'a Arc<TokenEntry>>, name: &str) -> Vec<&'a Arc<TokenEntry>> {
    tokens
        .filter(|entry| *entry.label == *name || entry.hash.id().to_string().eq_ignore_ascii_case(name))
        .collect()
}

fn only<'a>(name: &str, matches: Vec<&'a Arc<TokenEntry>>) -> Result<&'a Arc<TokenEntry>, CliError> {
    match matches[..] {
        [entry] => Ok(entry),
        [] => Err(CliError::new("no token has that label or id; see `tokengate auth list-tokens`")),
        _ => {
            let ids: Vec<String> = matches.iter().map(|entry| entry.hash.id().to_string()).collect();
            Err(CliError::new(format!(
                "{} tokens are called {name:?}; name one by its id: {}",
                ids.len(),
                ids.join(", ")
            )))
        }
    }
}

fn save(editor: Editor, path: &Path) -> CliResult {
    editor.save().map_err(CliError::new)?;
    note(format!(
        "Saved {}. A running gate applies it within a second, or on reload if auth.watch is off.",
        path.display()
    ));
    warn_if_shadowed();
    Ok(())
}

fn warn_if_shadowed() {
    if std::env::var_os("TOKENGATE_ADMIN_TOKEN_HASHES").is_some_and(|list| !list.is_empty()) {
        note(
            "warning: TOKENGATE_ADMIN_TOKEN_HASHES is set here; a gate that has it ignores the file's tokens",
        );
    }
}

/// As a browser on this machine would open it, unless the config has a `public_url` or hosts.
fn share_link(sections: &Sections, token: &Token, entry: &TokenEntry, file: Option<&Path>) -> Option<String> {
    let config =
        file.into_iter().fold(ConfigLoader::new().environment(), ConfigLoader::file).load(sections).0.ok()?;
    let mut headers = Headers::default();
    let home = config.server.public_url.as_ref().map(|url| url.authority.to_string());
    headers.append("host", home.unwrap_or_else(|| local_address(&config).to_string()));
    let peer = Peer { address: None, tls: config.server.tls.is_some(), listener: ListenerId::Main };
    ClientInfo { config: &config, headers: &headers, peer }.share_link(entry, token)
}

fn show_new(
    sections: &Sections,
    token: &Token,
    entry: &TokenEntry,
    as_json: bool,
    saved_in: Option<&Path>,
) -> CliResult {
    let (hash, id) = (entry.hash.expose(), entry.hash.id().to_string());
    let link = entry.permissions.in_url.then(|| share_link(sections, token, entry, saved_in)).flatten();
    if as_json {
        let mut shown = json!({ "token": token.expose(), "hash": hash, "id": id, "label": entry.label });
        link.into_iter().for_each(|link| shown["link"] = json!(link));
        return print(shown);
    }
    let link = link.map(|link| format!("\nLink to share:\n  {link}")).unwrap_or_default();
    let fits_a_list = entry.label.chars().all(|c| c.is_alphanumeric() || "-_.@".contains(c));
    let environment =
        if entry.permissions != Permissions::unrestricted(Role::Admin) || entry.expires_at.is_some() {
            "(a hash list cannot hold a role, limits or an expiry, so use the config line)".to_owned()
        } else if fits_a_list {
            format!("TOKENGATE_ADMIN_TOKEN_HASHES={}={hash}", entry.label)
        } else {
            format!("TOKENGATE_ADMIN_TOKEN_HASHES={hash}")
        };
    let config = if saved_in.is_some() {
        "Added to auth.admin_tokens"
    } else {
        "It works once you add this to auth.admin_tokens"
    };
    print(format!(
        "Token, shown only this once:\n  {}{link}\nHash:\n  {hash}\n{config}:\n  {}\nOr, in the environment:\n  {environment}",
        token.expose(),
        entry.to_config_line(),
    ))
}
