//! The `auth.oauth` section.

use std::sync::Arc;

use super::Redirect;
use crate::config::{Admits, Config, ExtensionConfig, Field, Result, SectionResult, parse_name};
use crate::credential::TokenHash;
use crate::message::BaseUrl;

/// Where Claude's clients, ChatGPT and Codex, and VS Code publish their metadata documents.
const DEFAULT_METADATA_HOSTS: [&str; 4] = ["claude.ai", "chatgpt.com", "vscode.dev", "insiders.vscode.dev"];

pub struct OauthConfig {
    /// `server.public_url`.
    pub issuer: BaseUrl,
    pub clients: Vec<OauthClient>,
    pub dynamic_registration: bool,
    pub client_metadata_hosts: Vec<BaseUrl>,
    pub code_lifetime: u64,
    pub access_token_lifetime: u64,
    pub refresh_token_lifetime: u64,
    pub refresh_grace: u64,
    pub tls: Option<std::sync::Arc<rustls::ClientConfig>>,
}

#[derive(Clone)]
pub struct OauthClient {
    pub id: String,
    pub name: String,
    pub redirect_uris: Vec<String>,
    pub secret: Option<TokenHash>,
}

impl OauthConfig {
    /// `None` unless it is enabled.
    pub fn read(section: Field<'_>, config: &Config) -> SectionResult {
        let server = &config.server;
        let section = section.section("enabled clients dynamic_registration client_metadata_hosts ca_file code_lifetime access_token_lifetime refresh_token_lifetime refresh_grace")?;
        let enabled = section.get("enabled");
        if !enabled.flag(false)? {
            return Ok(None);
        }
        let issuer = server.public_url.clone().filter(|url| url.https || url.is_loopback());
        let issuer = issuer.ok_or_else(|| {
            enabled.error("set server.public_url to the gate's https URL (or one on loopback)")
        })?;
        if server.state.is_none() {
            return Err(enabled.error("grants need a place to live; set server.state_dir"));
        }
        let hosts = section.get("client_metadata_hosts").list(parse_host)?;
        Ok(Some(Arc::new(Self {
            issuer,
            clients: read_clients(&section.get("clients"))?,
            dynamic_registration: section.get("dynamic_registration").flag(true)?,
            client_metadata_hosts: hosts
                .unwrap_or_else(|| DEFAULT_METADATA_HOSTS.into_iter().flat_map(parse_host).collect()),
            code_lifetime: section.get("code_lifetime").duration(60)?,
            access_token_lifetime: section.get("access_token_lifetime").duration(3600)?,
            refresh_token_lifetime: section.get("refresh_token_lifetime").duration(30 * 86_400)?,
            refresh_grace: section.get("refresh_grace").duration(120)?,
            tls: crate::config::read_client_tls(&section.get("ca_file"))?,
        })))
    }
}

impl ExtensionConfig for OauthConfig {
    /// A grant needs another credential to give it.
    fn admits(&self) -> Admits {
        Admits::Nobody
    }

    fn needs_state(&self, _: &Config) -> bool {
        true
    }

    fn needs_cors(&self) -> bool {
        true
    }
}

fn read_clients(list: &Field<'_>) -> Result<Vec<OauthClient>> {
    let mut clients: Vec<OauthClient> = Vec::new();
    for item in list.items()?.unwrap_or_default() {
        let item = item.section("client_id name redirect_uris client_secret_hash")?;
        let id = item.get("client_id").require(parse_name)?;
        if clients.iter().any(|other| other.id == id) {
            return Err(item.get("client_id").error("another client has that id; remove one of the two"));
        }
        let uris = item.get("redirect_uris").list(|uri| Redirect::parse(uri).map(|_| uri.to_owned()))?;
        clients.push(OauthClient {
            name: item.get("name").parse(parse_name)?.unwrap_or_else(|| id.clone()),
            id,
            redirect_uris: uris
                .filter(|uris| !uris.is_empty())
                .ok_or_else(|| item.get("redirect_uris").error("name at least one"))?,
            secret: item.get("client_secret_hash").parse(TokenHash::parse)?,
        });
    }
    Ok(clients)
}

fn parse_host(text: &str) -> Result<BaseUrl, &'static str> {
    let site = BaseUrl::parse(&format!("https://{}", text.trim()))
        .ok()
        .filter(|site| site.path.is_empty() && !text.contains(['*', '/']));
    site.ok_or("not a host; write it like claude.ai or example.com:8443, without scheme or wildcard")
}
