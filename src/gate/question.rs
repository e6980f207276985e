//! What a request asks to do, boiled down to what the decision looks at.

use http::header::{ACCESS_CONTROL_REQUEST_METHOD, CONTENT_LENGTH, ORIGIN, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, Method};

use super::Route;
use super::identity_headers::is_method_override;
use crate::policy::Action;

const FORWARDED_METHOD: HeaderName = HeaderName::from_static("x-forwarded-method");
const FORWARDED_URI: HeaderName = HeaderName::from_static("x-forwarded-uri");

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
    pub fn new(target: Target, method: Method, path: &[u8], headers: &HeaderMap) -> Self {
        let mut action = Action { method, ..Action::default() };
        for (name, value) in headers {
            match name.as_str() {
                "upgrade" => {
                    action.websocket |=
                        value.as_bytes().to_ascii_lowercase().windows(9).any(|word| word == b"websocket")
                }
                // Proxies drop `Upgrade` from a forward-auth call, but not this.
                "sec-websocket-key" => action.websocket = true,
                name if is_method_override(name) => {
                    action.add_overrides(&String::from_utf8_lossy(value.as_bytes()));
                }
                _ => {}
            }
        }
        let is_preflight =
            action.method == Method::OPTIONS && !action.is_write() && looks_like_preflight(headers);
        Self { target, action, path: path.into(), is_preflight }
    }

    /// The request that a forward-auth call is about.
    pub fn forwarded(headers: &HeaderMap) -> Self {
        let method = only(headers, &FORWARDED_METHOD).and_then(|method| Method::from_bytes(method).ok());
        match method.zip(Self::forwarded_uri(headers)) {
            Some((method, uri)) => {
                let path = uri.split(|&byte| byte == b'?').next().unwrap_or_default();
                Self::new(Target::Service, method, path, headers)
            }
            // It might be a write, so it is checked for cross-site use as one.
            None => Self::new(Target::Unstated, Method::POST, b"/", headers),
        }
    }

    pub fn forwarded_uri(headers: &HeaderMap) -> Option<&[u8]> {
        only(headers, &FORWARDED_URI)
    }
}

/// Of two values one is the client's, and there is no telling which.
fn only<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a [u8]> {
    let mut values = headers.get_all(name).iter();
    values.next().filter(|value| !value.is_empty() && values.next().is_none()).map(|value| value.as_bytes())
}

fn looks_like_preflight(headers: &HeaderMap) -> bool {
    let has_body = headers.contains_key(TRANSFER_ENCODING)
        || headers.get(CONTENT_LENGTH).is_some_and(|length| length != "0");
    headers.contains_key(ORIGIN) && headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD) && !has_body
}
