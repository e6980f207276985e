//! What a request asks to do, boiled down to what the decision looks at.

use http::Method;

use super::Route;
use super::identity_headers::is_method_override;
use crate::headers::Headers;
use crate::policy::Action;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    /// The protected service.
    Service,
    Own(Route),
    /// A forward-auth call that does not say what it is about.
    Unstated,
}

#[derive(Clone)]
pub struct Question {
    pub target: Target,
    pub action: Action,
    /// As sent, without the query.
    pub path: Box<[u8]>,
    pub is_preflight: bool,
}

impl Question {
    pub fn new(target: Target, method: Method, path: &[u8], headers: &Headers) -> Self {
        let mut action = Action { method, ..Action::default() };
        for (name, value) in headers.iter() {
            match name {
                b"upgrade" => {
                    action.websocket |= value.to_ascii_lowercase().windows(9).any(|word| word == b"websocket")
                }
                // Proxies drop `Upgrade` from a forward-auth call, but not this.
                b"sec-websocket-key" => action.websocket = true,
                name if is_method_override(name) => {
                    action.add_overrides(&String::from_utf8_lossy(value));
                }
                _ => {}
            }
        }
        let is_preflight =
            action.method == Method::OPTIONS && !action.is_write() && looks_like_preflight(headers);
        Self { target, action, path: path.into(), is_preflight }
    }

    /// The request that a forward-auth call is about.
    pub fn forwarded(headers: &Headers) -> Self {
        let method = only(headers, "x-forwarded-method").and_then(|method| Method::from_bytes(method).ok());
        match method.zip(Self::forwarded_uri(headers)) {
            Some((method, uri)) => {
                let path = uri.split(|&byte| byte == b'?').next().unwrap_or_default();
                Self::new(Target::Service, method, path, headers)
            }
            // It might be a write, so it is checked for cross-site use as one.
            None => Self::new(Target::Unstated, Method::POST, b"/", headers),
        }
    }

    pub fn forwarded_uri(headers: &Headers) -> Option<&[u8]> {
        only(headers, "x-forwarded-uri")
    }
}

/// Of two values one is the client's, and there is no telling which.
#[inline]
fn only<'a>(headers: &'a Headers, name: &'static str) -> Option<&'a [u8]> {
    let mut values = headers.all(name);
    values.next().filter(|value| !value.is_empty() && values.next().is_none())
}

fn looks_like_preflight(headers: &Headers) -> bool {
    let has_body = headers.has("transfer-encoding")
        || headers.get("content-length").is_some_and(|length| length != b"0");
    headers.has("origin") && headers.has("access-control-request-method") && !has_body
}
