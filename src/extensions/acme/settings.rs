//! The `server.tls.acme` section.

use std::sync::Arc;

use crate::config::{Admits, Config, ExtensionConfig, Field, Result, SectionResult, read_client_tls};
use crate::message::BaseUrl;

pub struct AcmeConfig {
    pub directory_url: String,
    pub email: Option<String>,
    pub trust: Option<Arc<rustls::ClientConfig>>,
}

impl AcmeConfig {
    pub fn read(section: Field<'_>, config: &Config) -> SectionResult {
        let section = section.section("email accept_terms directory_url ca_file")?;
        if !section.is_set() {
            return Ok(None);
        }
        if !section.get("accept_terms").flag(false)? {
            let problem = "read the authority's terms (Let's Encrypt's are at https://letsencrypt.org/repository/), and set this to true";
            return Err(section.get("accept_terms").error(problem));
        }
        if config.server.state.is_none() {
            return Err(section.error("certificates need a place to live; set server.state_dir"));
        }
        let directory_url = section.get("directory_url").parse(parse_directory)?;
        Ok(Some(Arc::new(Self {
            directory_url: directory_url.unwrap_or(instant_acme::LetsEncrypt::Production.url()).to_owned(),
            email: section.get("email").parse(parse_email)?,
            trust: read_client_tls(&section.get("ca_file"))?,
        })))
    }
}

impl ExtensionConfig for AcmeConfig {
    fn admits(&self) -> Admits {
        Admits::Nobody
    }

    fn needs_state(&self, _: &Config) -> bool {
        true
    }
}

fn parse_directory(text: &str) -> Result<&str, &'static str> {
    let url = BaseUrl::parse(text)?;
    if url.https || url.is_loopback() {
        Ok(text.trim())
    } else {
        Err("an authority is reached by https; correct the URL")
    }
}

fn parse_email(text: &str) -> Result<String, &'static str> {
    let email = text.trim();
    let has_parts =
        email.split_once('@').is_some_and(|(name, domain)| !name.is_empty() && domain.contains('.'));
    let is_plain = email.bytes().all(|byte| byte.is_ascii_graphic() && !b",?<>:".contains(&byte));
    (has_parts && is_plain)
        .then(|| email.to_owned())
        .ok_or("not an email address; write it like you@example.com")
}
