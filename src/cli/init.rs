//! `serve --init`: a first config, with a token, and with `--domain` for HTTPS.

use std::io::{self, IsTerminal, Write};
use std::net::UdpSocket;
use std::path::{Path, absolute};

use serde_json::{Value, json};

use super::args::Domain;
use super::{CliError, CliResult, Sources, print};
use crate::config::{DEFAULT_PUBLIC_PATH, Sections, StateBackend};
use crate::credential::Token;
use crate::policy::{Permissions, Role, TokenEntry};
use crate::util::files::directory_of;

const STATE_DIR: &str = "tokengate-state";

pub fn init(sections: &Sections, sources: &Sources, domain: &Domain) -> CliResult {
    let path = sources.file.or_default();
    if path.symlink_metadata().is_ok() {
        let shown = path.display();
        let unused = if domain.domain.is_some() { " --domain does not change it." } else { "" };
        return print(format!(
            "Using {shown}, which exists.{unused} For another token: tokengate auth add-token --config {shown}"
        ));
    }
    let (mut loader, mut server) = (sources.loader_without_file(), Vec::new());
    if let Some(name) = &domain.domain {
        let public_url = format!("https://{}", name.trim().trim_start_matches("https://"));
        let acme = acme_settings(domain)?;
        for (flag, key) in [("--email", "email"), ("--acme-directory", "directory_url")] {
            loader = loader.flag(flag, &format!("server.tls.acme.{key}"), acme[key].as_str());
        }
        let has_state =
            ["TOKENGATE_STATE_DIR", "TOKENGATE_SERVER__STATE_DIR", "TOKENGATE_SERVER__STATE_URL_FILE"]
                .into_iter()
                .any(is_in_environment);
        loader = (loader.flag("--domain", "server.public_url", Some(&public_url)))
            .flag("--domain", "server.tls.acme.accept_terms", Some("true"))
            .flag(
                "--domain",
                "server.state_dir",
                (!has_state && sources.state_dir.is_none()).then_some(STATE_DIR),
            );
        server.extend([("public_url", json!(public_url)), ("tls", json!({ "acme": acme }))]);
    }
    // A bad flag must not end up in the file.
    let given = loader.load(sections).0?;
    let has_listen = sources.listen.is_some()
        || ["TOKENGATE_LISTEN", "TOKENGATE_SERVER__LISTEN"].into_iter().any(is_in_environment);
    let listen = if domain.domain.is_some() && !has_listen {
        every_address().to_owned()
    } else {
        given.server.listen.to_string()
    };
    server.insert(0, ("listen", json!(listen)));
    match &given.server.state {
        Some(StateBackend::Directory(named)) if named != Path::new(STATE_DIR) => {
            server.push(("state_dir", json!(absolute(named)?.to_string_lossy())))
        }
        _ if given.server.has_database() => {}
        _ => server.push(("state_dir", json!(STATE_DIR))),
    }
    let server: Vec<String> = server.iter().map(|(key, value)| format!("\"{key}\": {value}")).collect();
    let upstreams: Vec<String> =
        given.services.default.upstream.endpoints.iter().map(ToString::to_string).collect();
    let token = Token::mint();
    let (setting, rules) = match given.services.default.preset {
    Some(preset) => (format!("/* `tokengate preset {0}` shows its settings and rules. */\n    \"preset\": \"{0}\"", preset.name), String::new()),
    None => (
        "/* The gate checks Origin, so that the service does not refuse its own pages. */\n    \"drop_own_origin\": true".to_owned(),
        format!("\n    /* Anyone may use this path without a token. Write [] to have no such path. */\n    \"rules\": [ {{ \"path\": \"{DEFAULT_PUBLIC_PATH}\", \"access\": \"public\" }} ],"),
    ),
};
    let text = format!(
        r#"{{
  "server": {{
    {server}
  }},
  "upstream": {{
    "url": {upstream},
    {setting}
  }},
  "auth": {{
    "required": true,{rules}
    "admin_tokens": [
      {entry}
    ]
  }}
}}
"#,
        server = server.join(",\n    "),
        upstream = if upstreams.len() > 1 { json!(upstreams) } else { json!(upstreams.first()) },
        entry = TokenEntry::new(token.hash(), Some("admin"), Permissions::unrestricted(Role::Admin), None)
            .to_config_line(),
    );
    create(path, &text)
        .map_err(|error| CliError::bad_input(format!("cannot create {}: {error}", path.display())))?;
    print(format!(
        "Created {}. Your admin token, shown only this once:\n\n    {}\n",
        path.display(),
        token.expose()
    ))
}

fn acme_settings(domain: &Domain) -> Result<Value, CliError> {
    let (mut email, mut accepts) = (domain.email.clone(), domain.accept_terms);
    if !accepts && io::stdin().is_terminal() {
        email = email
            .map_or_else(|| ask("An email address for the certificate authority (may be empty): "), Ok)
            .map(Some)?;
        let permissions = domain
            .acme_directory
            .as_ref()
            .map_or("Let's Encrypt's terms, at https://letsencrypt.org/repository/".to_owned(), |url| {
                format!("the terms of the authority at {url}")
            });
        accepts =
            matches!(&*ask(&format!("Do you accept {permissions}? [y/N] "))?.to_lowercase(), "y" | "yes");
    }
    if !accepts {
        return Err(CliError::bad_input(
            "--domain: a certificate needs your consent to the authority's terms (https://letsencrypt.org/repository/); add --accept-terms, and --email for a contact address",
        ));
    }
    let mut acme = json!({ "accept_terms": true });
    for (key, value) in [("email", &email), ("directory_url", &domain.acme_directory)] {
        value.iter().filter(|value| !value.is_empty()).for_each(|value| acme[key] = json!(value));
    }
    Ok(acme)
}

fn ask(request: &str) -> io::Result<String> {
    let mut answer = String::new();
    io::stderr().write_all(request.as_bytes())?;
    io::stdin().read_line(&mut answer)?;
    Ok(answer.trim().to_owned())
}

fn is_in_environment(name: &str) -> bool {
    std::env::var_os(name).is_some_and(|value| !value.is_empty())
}

/// An authority tries IPv6 first, if the name has such an address.
fn every_address() -> &'static str {
    if UdpSocket::bind("[::1]:0").is_ok() { "[::]:443" } else { "0.0.0.0:443" }
}

/// Whole or not at all, for the owner only, and never over another file.
pub fn create(path: &Path, text: &str) -> std::io::Result<()> {
    std::fs::create_dir_all(directory_of(path))?;
    let mut draft = tempfile::NamedTempFile::new_in(directory_of(path))?;
    draft.write_all(text.as_bytes())?;
    draft.as_file().sync_all()?;
    draft.persist_noclobber(path)?;
    Ok(())
}
