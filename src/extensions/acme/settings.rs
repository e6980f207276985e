//! The `server.tls.acme` section.

use std::sync::Arc;

use crate::config::key::{self, section};
use crate::config::{
    Admits, Config, ExtensionConfig, Field, Result, Section, SectionResult, client_tls_key, schema,
};
use crate::message::BaseUrl;

pub const SECTION: Section =
    Section { key: "server.tls.acme", schema: || key::object(AcmeConfig::keys()).schema, read };

section! {
    /// Get and renew certificates for public_url and every service's hosts. Needs the state.
    pub struct AcmeConfig {
        /// Your consent to the authority's terms.
        _accepted as "accept_terms": () = key::flag().and_then(check_terms).hint("const", true).hint(schema::REQUIRED, true),
        /// The authority's ACME directory.
        directory_url: String = key::text(parse_directory).or(instant_acme::LetsEncrypt::Production.url()),
        /// A contact address for the authority.
        email: Option<String> = key::text(parse_email),
        /// A PEM file with the only certificate authorities to trust. The default is the system's.
        client_tls as "ca_file": Option<Arc<rustls::ClientConfig>> = client_tls_key(),
    }
}

fn read(section: Field<'_>, config: &Config) -> SectionResult {
    let Some(acme) = key::object(AcmeConfig::keys()).read(&section)? else { return Ok(None) };
    if config.server.state.is_none() {
        return Err(section.error("certificates are stored in the state; set server.state_dir"));
    }
    Ok(Some(ExtensionConfig::new(acme, Admits::Nobody)))
}

fn check_terms(accepted: Option<bool>, field: &Field<'_>) -> Result<()> {
    let problem = "read the authority's terms (Let's Encrypt's are at https://letsencrypt.org/repository/), and set this to true";
    if accepted == Some(true) { Ok(()) } else { Err(field.error(problem)) }
}

fn parse_directory(text: &str) -> Result<String, &'static str> {
    let url = BaseUrl::parse(text)?;
    let is_secure = url.https || url.is_loopback();
    is_secure.then(|| text.trim().to_owned()).ok_or("an authority is reached by https; correct the URL")
}

fn parse_email(text: &str) -> Result<String, &'static str> {
    let email = text.trim();
    let has_parts =
        email.split_once('@').is_some_and(|(name, domain)| !name.is_empty() && domain.contains('.'));
    let is_plain = email.bytes().all(|byte| byte.is_ascii_graphic() && !b",?<>:".contains(&byte));
    let is_valid = has_parts && is_plain;
    is_valid.then(|| email.to_owned()).ok_or("not an email address; write it like you@example.com")
}
