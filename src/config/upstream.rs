//! The `upstream` section.

#![cfg_attr(not(feature = "cli"), expect(dead_code, reason = "an app checks the section, but is no proxy"))]

use std::sync::Arc;

use http::HeaderValue;

use super::BaseUrl;
use super::field::{Field, Result};
use crate::credential::Token;

pub struct UpstreamConfig {
    pub endpoint: Option<Arc<Endpoint>>,
    pub preserve_host: bool,
    /// The whole `Authorization` value to send.
    pub bearer: Option<HeaderValue>,
    pub own_authorization: bool,
}

/// A server to connect to.
pub struct Endpoint {
    pub url: BaseUrl,
    pub host: HeaderValue,
    /// Set exactly if the URL is HTTPS.
    #[cfg(feature = "_outbound")]
    pub tls: Option<Arc<rustls::ClientConfig>>,
}

impl UpstreamConfig {
    pub fn read(section: Field<'_>) -> Result<Self> {
        let section = section.section("url preserve_host bearer_token_file own_authorization ca_file")?;
        let ca_file = section.get("ca_file");
        let ca_pem = ca_file.file(|text| Ok::<String, &str>(text.to_owned()))?;
        let endpoint =
            section.get("url").parse(BaseUrl::parse)?.map(|url| Endpoint::new(url, ca_pem.as_deref()));
        Ok(Self {
            endpoint: endpoint.transpose().map_err(|problem| ca_file.error(problem))?.map(Arc::new),
            preserve_host: section.get("preserve_host").flag(false)?,
            bearer: section.get("bearer_token_file").file(parse_bearer)?,
            own_authorization: section.get("own_authorization").flag(false)?,
        })
    }
}

impl Endpoint {
    /// Over HTTPS it trusts the certificates in `ca_pem` alone, or else the system's.
    #[cfg_attr(not(feature = "_outbound"), expect(unused_variables))]
    pub fn new(url: BaseUrl, ca_pem: Option<&str>) -> Result<Self, String> {
        Ok(Self {
            host: HeaderValue::from_str(url.authority.as_str()).map_err(|error| error.to_string())?,
            #[cfg(feature = "_outbound")]
            tls: url.https.then(|| super::tls::client_config(ca_pem)).transpose()?,
            url,
        })
    }

    /// Whether a connection to one serves for the other. Trust may change with a reload, so TLS starts anew.
    pub fn is_same_as(self: &Arc<Self>, other: &Arc<Self>) -> bool {
        Arc::ptr_eq(self, other) || (!self.url.https && self.url == other.url)
    }
}

/// The `Authorization` value for the token in `text`.
pub fn parse_bearer(text: &str) -> Result<HeaderValue, &'static str> {
    let token = Token::pasted(text);
    let header = HeaderValue::try_from(format!("Bearer {}", token.expose())).ok();
    let mut header = header.filter(|_| !token.expose().is_empty()).ok_or("expected one token on one line")?;
    header.set_sensitive(true);
    Ok(header)
}
