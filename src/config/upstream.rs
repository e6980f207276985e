//! How a service is reached: the keys that `upstream` and each of `services` have in common.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use http::HeaderValue;

use super::key::{self, section};
use super::{Field, Result};
use crate::credential::Token;
use crate::message::BaseUrl;

const UNIX: &str = "unix://";

section! {
    /// How the gate reaches a service.
    #[derive(Clone, Default)]
    pub struct UpstreamConfig {
        endpoints: Vec<Endpoint> = EndpointKeys::keys().and_then(EndpointKeys::into_endpoints),
        /// Send the client's Host instead of the service's own.
        preserve_host: bool = key::flag().or(false),
        /// Check Origin in the service's place, and leave it out if it is the site's own. On by default in a named service.
        drops_own_origin as "drop_own_origin": bool = key::flag()
            .and_then(|set, field| Ok(set.unwrap_or(field.key.starts_with("services.")))),
        /// A file with the service's own secret, which is sent to it as a Bearer.
        bearer as "bearer_token_file": Option<HeaderValue> = key::file(parse_bearer),
        /// Pass on a Bearer that is not one of the gate's tokens.
        own_authorization: bool = key::flag().or(false),
    }
}

section! {
    struct EndpointKeys {
        /// The service: an http or https URL, unix://PATH, or a list of these. Leave it out if another proxy carries the traffic.
        url: Vec<(BaseUrl, Option<String>)> = key::one_or_more(key::text(parse_address))
            .non_empty("name a URL, or remove the key")
            .distinct(PartialEq::eq, |_, _| "the list has this URL twice; remove one".to_owned())
            .or_default(),
        /// h2 speaks HTTP/2 to the service, which gRPC needs.
        speaks_http2 as "protocol": bool = key::choice(
            [("http/1.1", false), ("h2", true)],
            "not a protocol; use h2, which gRPC needs, or http/1.1",
        ).or("http/1.1"),
        /// A PEM file with the only certificate authorities to trust. The default is the system's.
        ca_pem as "ca_file": Option<String> = key::file(str::parse),
    }
}

impl EndpointKeys {
    fn into_endpoints(self, section: &Field<'_>) -> Result<Vec<Endpoint>> {
        let cache = &mut section.layers.tls_cache.borrow_mut();
        let to_endpoint = |(url, socket): (BaseUrl, Option<String>)| {
            let endpoint = Endpoint::new(url, self.ca_pem.as_deref(), self.speaks_http2, cache);
            let socket = socket.map(|path| section.get("url").resolve_path(&path));
            Ok(Endpoint { socket, ..endpoint.map_err(|problem| section.get("ca_file").error(problem))? })
        };
        self.url.into_iter().map(to_endpoint).collect()
    }
}

/// A server to connect to.
#[derive(Clone)]
pub struct Endpoint {
    pub url: BaseUrl,
    /// A Unix socket. If set, the URL only supplies the `Host`.
    pub socket: Option<PathBuf>,
    pub host: HeaderValue,
    pub speaks_http2: bool,
    /// Set exactly if the URL is HTTPS.
    #[cfg(feature = "_outbound")]
    pub tls: Option<Arc<rustls::ClientConfig>>,
}

impl fmt::Display for UpstreamConfig {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.endpoints.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "))
    }
}

/// Shares TLS settings among the endpoints of one config, because loading the system's CAs takes milliseconds.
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

fn parse_address(text: &str) -> Result<(BaseUrl, Option<String>), &'static str> {
    let text = text.trim();
    match text.strip_prefix(UNIX) {
        Some(path) if !path.is_empty() => Ok((BaseUrl::parse("http://localhost")?, Some(path.to_owned()))),
        _ if text.starts_with("unix:") => Err("not a socket's URL; write it like unix:///run/app.sock"),
        _ => Ok((BaseUrl::parse(text)?, None)),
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
