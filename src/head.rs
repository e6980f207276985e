//! A request's head, whichever way it came in.

use http::request::Parts;
use http::{Method, Uri, Version};

use crate::headers::Headers;

pub struct Head {
    pub method: Method,
    pub uri: Uri,
    pub version: Version,
    pub headers: Headers,
}

impl Head {
    /// HTTP/2 and absolute request targets name the host in the URI. Everything after this looks at `Host` alone.
    pub fn new(method: Method, uri: Uri, version: Version, mut headers: Headers) -> Self {
        if let Some(authority) = uri.authority() {
            headers.set("host", authority.as_str());
        }
        Self { method, uri, version, headers }
    }
}

impl From<&Parts> for Head {
    fn from(parts: &Parts) -> Self {
        Self::new(parts.method.clone(), parts.uri.clone(), parts.version, Headers::from(&parts.headers))
    }
}
