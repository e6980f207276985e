//! A request's head, whichever way it came in.

use http::request::Parts;
use http::{Method, Version};

use super::{Headers, RequestTarget};

#[derive(Clone)]
pub struct Head {
    pub method: Method,
    pub target: RequestTarget,
    pub version: Version,
    /// HTTP/2 and absolute request targets name the host elsewhere. It is put into `Host`, which alone counts.
    pub headers: Headers,
}

impl From<&Parts> for Head {
    fn from(parts: &Parts) -> Self {
        let mut headers = Headers::from(&parts.headers);
        if let Some(authority) = parts.uri.authority() {
            headers.set("host", authority.as_str());
        }
        Self { method: parts.method.clone(), target: (&parts.uri).into(), version: parts.version, headers }
    }
}
