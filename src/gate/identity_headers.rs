//! What the service behind the gate is told about the caller, and what it is never shown.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::credentials::{API_KEY, authorization_is_foreign};
use super::{Caller, Snapshot, cookies};
use crate::headers::Headers;

const USER: &str = "x-auth-request-user";
const ROLE: &str = "x-auth-request-role";
const EMAIL: &str = "x-auth-request-email";

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

/// Whether a server could take `name` for one that starts with `prefix`.
///
/// CGI and its heirs turn `-`, `_`, `.` and other marks alike into underscores.
fn could_start_with(name: &[u8], prefix: &str) -> bool {
    let alike = |(sent, meant): (u8, u8)| sent == meant || (meant == b'-' && !sent.is_ascii_alphanumeric());
    name.len() >= prefix.len() && name.iter().copied().zip(prefix.bytes()).all(alike)
}

fn could_be(name: &[u8], meant: &str) -> bool {
    name.len() == meant.len() && could_start_with(name, meant)
}

/// Headers by which a client could claim an identity, or have a path served other than the one judged.
fn is_reserved(name: &[u8]) -> bool {
    could_start_with(name, "x-auth-request-")
        || ["x-original-url", "x-original-uri", "x-rewrite-url", "x-forwarded-uri", "x-forwarded-method"]
            .iter()
            .any(|meant| could_be(name, meant))
}

pub fn is_forwarding(name: &[u8]) -> bool {
    could_start_with(name, "x-forwarded-") || could_be(name, "x-real-ip") || name == b"forwarded"
}

pub fn is_method_override(name: &[u8]) -> bool {
    ["x-http-method-override", "x-http-method", "x-method-override"].iter().any(|meant| could_be(name, meant))
}

/// Trailers come after the decision, and some servers merge them into the headers.
pub fn is_harmless_trailer(name: &[u8]) -> bool {
    let is_credential = matches!(name, b"x-api-key" | b"authorization" | b"cookie");
    !(is_reserved(name) || is_forwarding(name) || is_method_override(name) || is_credential)
}

/// Takes out the gate's credentials and whatever only the gate may say.
pub fn scrub(headers: &mut Headers, snapshot: &Snapshot) {
    if !authorization_is_foreign(snapshot, headers) {
        headers.remove("authorization");
    }
    headers.remove_where(|name| is_reserved(name) || (!snapshot.open && name == API_KEY.as_bytes()));
    if headers.has("cookie") {
        cookies::remove(headers, |name| name == snapshot.config.auth.session.cookie_name.as_bytes());
    }
}

/// For a request that has been through [`scrub`].
pub fn describe(headers: &mut Headers, caller: &Caller) {
    headers.append(USER, &*escaped(caller.name()));
    headers.append(ROLE, caller.role().as_str());
    if let Some(email) = caller.email() {
        headers.append(EMAIL, &*escaped(email));
    }
}

/// Empty where there is nothing to say, so that a proxy overwrites whatever the client sent under these names.
pub fn describe_in_full(headers: &mut Headers, caller: Option<&Caller>) {
    headers.append(USER, &*escaped(caller.map_or("", Caller::name)));
    headers.append(ROLE, caller.map_or("", |caller| caller.role().as_str()));
    headers.append(EMAIL, &*escaped(caller.and_then(Caller::email).unwrap_or_default()));
}

/// Labels may be in any script and hold line breaks; a header may not.
fn escaped(text: &str) -> Cow<'_, str> {
    // With no early exit, this looks at many bytes at a time.
    let is_plain =
        text.bytes().fold(true, |so_far, byte| so_far & matches!(byte, b' '..=b'~') & (byte != b'%'));
    if is_plain { text.into() } else { utf8_percent_encode(text, ESCAPED).into() }
}
