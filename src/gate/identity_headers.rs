//! What the service behind the gate is told about the caller, and what it is never shown.

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::credentials::{API_KEY, authorization_is_foreign};
use super::{Caller, Snapshot, cookies};

pub const USER: HeaderName = HeaderName::from_static("x-auth-request-user");
pub const ROLE: HeaderName = HeaderName::from_static("x-auth-request-role");
pub const EMAIL: HeaderName = HeaderName::from_static("x-auth-request-email");

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

/// Whether a server could take `name` for one that starts with `prefix`.
///
/// CGI and its heirs turn `-`, `_`, `.` and other marks alike into underscores.
fn could_start_with(name: &str, prefix: &str) -> bool {
    let alike = |(sent, meant): (u8, u8)| sent == meant || (meant == b'-' && !sent.is_ascii_alphanumeric());
    name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(alike)
}

fn could_be(name: &str, meant: &str) -> bool {
    name.len() == meant.len() && could_start_with(name, meant)
}

/// Headers by which a client could claim an identity, or have a path served other than the one judged.
fn is_reserved(name: &str) -> bool {
    could_start_with(name, "x-auth-request-")
        || ["x-original-url", "x-original-uri", "x-rewrite-url", "x-forwarded-uri", "x-forwarded-method"]
            .iter()
            .any(|meant| could_be(name, meant))
}

pub fn is_forwarding(name: &str) -> bool {
    could_start_with(name, "x-forwarded-") || could_be(name, "x-real-ip") || name == "forwarded"
}

pub fn is_method_override(name: &str) -> bool {
    ["x-http-method-override", "x-http-method", "x-method-override"].iter().any(|meant| could_be(name, meant))
}

/// Trailers come after the decision, and some servers merge them into the headers.
pub fn is_harmless_trailer(name: &str) -> bool {
    let is_credential = ["x-api-key", "authorization", "cookie"].contains(&name);
    !(is_reserved(name) || is_forwarding(name) || is_method_override(name) || is_credential)
}

pub fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let names: Vec<HeaderName> = headers.keys().filter(|name| unwanted(name)).cloned().collect();
    for name in names {
        headers.remove(name);
    }
}

/// Takes out the gate's credentials and whatever only the gate may say.
pub fn scrub(headers: &mut HeaderMap, snapshot: &Snapshot) {
    if !authorization_is_foreign(snapshot, headers) {
        headers.remove(AUTHORIZATION);
    }
    remove_where(headers, |name| is_reserved(name.as_str()) || (!snapshot.open && name == API_KEY));
    if headers.contains_key(COOKIE) {
        cookies::remove(headers, |name| name == snapshot.config.auth.session.cookie_name.as_bytes());
    }
}

pub fn describe(headers: &mut HeaderMap, caller: &Caller) {
    for (name, value) in [USER, ROLE, EMAIL].into_iter().zip(values(caller)) {
        if let Some(value) = value {
            headers.insert(name, value);
        }
    }
}

/// User, role and email.
pub fn values(caller: &Caller) -> [Option<HeaderValue>; 3] {
    let role = HeaderValue::from_static(caller.role().as_str());
    [escaped(caller.name()), Some(role), caller.email().and_then(escaped)]
}

/// Labels may be in any script and hold line breaks; a header may not.
fn escaped(text: &str) -> Option<HeaderValue> {
    // With no early exit, this looks at many bytes at a time.
    let is_plain = text.bytes().fold(true, |so_far, byte| so_far & matches!(byte, b' '..=b'~') & (byte != b'%'));
    if is_plain { text.try_into().ok() } else { utf8_percent_encode(text, ESCAPED).to_string().try_into().ok() }
}
