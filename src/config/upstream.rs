//! How a service is reached: the keys that `upstream` and each of `services` have in common.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use http::HeaderValue;

use super::{Field, Result};
use crate::credential::Token;
use crate::message::BaseUrl;

const UNIX: &str = "unix://";

#[derive(Default)]
pub struct UpstreamConfig {
    /// Empty if another proxy carries the traffic.
    pub endpoints: Vec<Endpoint>,

    pub preserve_host: bool,
    pub drops_own_origin: bool,

    /// The whole `Authorization` value to send.
    pub bearer: Option<HeaderValue>,
    pub own_authorization: bool,
}

/// A server to connect to.
#[derive(Clone)]
pub struct Endpoint {
    pub url: BaseUrl,
    /// If set, the URL only gives the name that the server is called by.
    pub socket: Option<PathBuf>,
    pub host: HeaderValue,
    pub speaks_http2: bool,
    /// Set exactly if the URL is HTTPS.
    #[cfg(feature = "_outbound")]
    pub tls: Option<Arc<rustls::ClientConfig>>,
}

impl UpstreamConfig {
    pub const KEYS: &str =
        "url protocol preserve_host drop_own_origin bearer_token_file own_authorization ca_file";

    pub fn read(section: &Field<'_>, is_named: bool, trust: &mut TlsConfigCache) -> Result<Self> {
        let ca_file = section.get("ca_file");
        let ca_pem = ca_file.file(|text| Ok::<String, &str>(text.to_owned()))?;
        let speaks_http2 = section.get("protocol").parse(parse_protocol)?.unwrap_or(false);
        let mut endpoints: Vec<Endpoint> = Vec::new();
        for item in section.get("url").one_or_more("name a URL, or remove the key")? {
            let (url, socket) = item.require(parse_address)?;
            let socket = socket.map(|path| item.resolve_path(path));
            if endpoints.iter().any(|other| (&other.url, &other.socket) == (&url, &socket)) {
                return Err(item.error("the list has this URL twice; remove one"));
            }
            let endpoint = Endpoint::new(url, ca_pem.as_deref(), speaks_http2, trust);
            let endpoint = endpoint.map_err(|problem| ca_file.error(problem))?;
            endpoints.push(Endpoint { socket, ..endpoint });
        }
        Ok(Self {
            endpoints,

            preserve_host: section.get("preserve_host").flag(false)?,
            // Off for `upstream`, whose configs predate it.
            drops_own_origin: section.get("drop_own_origin").flag(is_named)?,

            bearer: section.get("bearer_token_file").file(parse_bearer)?,
            own_authorization: section.get("own_authorization").flag(false)?,
        })
    }
}

impl fmt::Display for UpstreamConfig {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.endpoints.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "))
    }
}

/// The settings for TLS that have been made while one config is read. Loading the system's CAs takes milliseconds.
#[derive(Default)]
pub struct TlsConfigCache {
    #[cfg(feature = "_outbound")]
    made: std::collections::HashMap<(Option<String>, bool), Arc<rustls::ClientConfig>>,
}

#[cfg(feature = "_outbound")]
impl TlsConfigCache {
    fn get(&mut self, ca_pem: Option<&str>, speaks_http2: bool) -> Result<Arc<rustls::ClientConfig>, String> {
        let key = (ca_pem.map(String::from), speaks_http2);
        if let Some(known) = self.made.get(&key) {
            return Ok(known.clone());
        }
        let mut made = crate::net::tls::client_config(ca_pem)?;
        Arc::make_mut(&mut made).alpn_protocols.extend(speaks_http2.then(|| b"h2".to_vec()));
        Ok(self.made.entry(key).or_insert(made).clone())
    }
}

impl Endpoint {
    /// Over HTTPS it trusts the certificates in `ca_pem` alone, or else the system's.
    #[cfg_attr(not(feature = "_outbound"), expect(unused_variables))]
    pub fn new(
        url: BaseUrl,
        ca_pem: Option<&str>,
        speaks_http2: bool,
        trust: &mut TlsConfigCache,
    ) -> Result<Self, String> {
        Ok(Self {
            host: HeaderValue::from_str(url.authority.as_str()).map_err(|error| error.to_string())?,
            #[cfg(feature = "_outbound")]
            tls: url.https.then(|| trust.get(ca_pem, speaks_http2)).transpose()?,
            url,
            socket: None,
            speaks_http2,
        })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.socket {
            Some(path) => write!(formatter, "{UNIX}{}", path.display()),
            None => self.url.fmt(formatter),
        }
    }
}

fn parse_address(text: &str) -> Result<(BaseUrl, Option<&str>), &'static str> {
    match text.trim().strip_prefix(UNIX) {
        Some(path) if !path.is_empty() => Ok((BaseUrl::parse("http://localhost")?, Some(path))),
        _ if text.trim().starts_with("unix:") => {
            Err("not a socket's URL; write it like unix:///run/app.sock")
        }
        _ => Ok((BaseUrl::parse(text)?, None)),
    }
}

fn parse_protocol(text: &str) -> Result<bool, &'static str> {
    match text.trim().to_ascii_lowercase().as_str() {
        "h2" => Ok(true),
        "http/1.1" => Ok(false),
        _ => Err("not a protocol; use h2, which gRPC needs, or http/1.1"),
    }
}

/// The `Authorization` value for the token in `text`.
pub fn parse_bearer(text: &str) -> Result<HeaderValue, &'static str> {
    let token = Token::from_input(text);
    let header = HeaderValue::try_from(format!("Bearer {}", token.expose())).ok();
    let mut header = header.filter(|_| !token.expose().is_empty()).ok_or("expected one token on one line")?;
    header.set_sensitive(true);
    Ok(header)
}
