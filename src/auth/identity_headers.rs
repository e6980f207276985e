//! What the service behind the gate is told about the caller, and what it is never shown.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::authenticate::token_headers;
use super::{
    Caller, Permit, Snapshot, authorization_is_foreign, cookies, query_of, url_token, without_url_token,
};
use crate::config::Service;
use crate::message::{
    Headers, Name, is_copy_source, is_method_override, matches_normalized, starts_with_normalized,
};

const USER: &str = "x-auth-request-user";
const ROLE: &str = "x-auth-request-role";
const EMAIL: &str = "x-auth-request-email";

/// Some WSGI apps cut its value off the front of the path.
const SCRIPT_NAME: &str = "x-script-name";

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

/// Headers by which a client could claim an identity, or have a path served other than the one judged.
fn is_reserved(name: &[u8]) -> bool {
    const ORIGINAL: [&str; 3] = ["x-original-url", "x-original-uri", "x-original-method"];
    const REWRITING: [&str; 3] = ["x-rewrite-url", "x-forwarded-uri", "x-forwarded-method"];
    // gunicorn takes the first two for the path. CGI makes the last the server's own HTTP_PROXY.
    const FOR_CGI: [&str; 3] = ["script-name", "path-info", "proxy"];
    let is_among = |names: [&str; 3]| names.iter().any(|meant| matches_normalized(name, meant));
    match name.first() {
        Some(b'x') => {
            starts_with_normalized(name, "x-auth-request-") || is_among(ORIGINAL) || is_among(REWRITING)
        }
        _ => is_among(FOR_CGI),
    }
}

/// What only a proxy has any business saying.
pub fn is_forwarding(name: &[u8]) -> bool {
    starts_with_normalized(name, "x-forwarded-")
        || ["x-real-ip", SCRIPT_NAME, "forwarded"].iter().any(|meant| matches_normalized(name, meant))
}

/// Trailers come after the decision, and some servers merge them into the headers.
pub fn is_harmless_trailer(name: &[u8], snapshot: &Snapshot, permit: &Permit) -> bool {
    let mut carriers = named_carriers(snapshot, permit.request().service(&snapshot.config));
    let is_judged = matches!(name, b"authorization" | b"proxy-authorization" | b"cookie" | b"destination")
        || carriers.any(|source| name == source.as_bytes())
        || is_method_override(name)
        || is_copy_source(name);
    !(is_reserved(name) || is_forwarding(name) || is_judged)
}

/// Takes out the gate's credentials and whatever only the gate may say.
pub fn scrub(headers: &mut Headers, snapshot: &Snapshot, permit: &Permit) {
    headers.remove_where(is_withheld(headers, snapshot, permit));
    if headers.has("cookie") {
        cookies::remove(headers, |name| name == snapshot.config.auth.session.cookie_name.as_bytes());
    }
    if let Some(page) = referer_with_token(headers, snapshot) {
        headers.set("referer", without_url_token(snapshot, page));
    }
}

#[inline]
fn referer_with_token<'a>(headers: &'a Headers, snapshot: &Snapshot) -> Option<&'a [u8]> {
    headers.all("referer").find(|page| url_token(snapshot, query_of(page)).is_some())
}

/// The headers in which a request has the gate's credentials.
pub fn carriers<'a>(
    headers: &'a Headers,
    snapshot: &'a Snapshot,
    permit: &'a Permit,
) -> impl Iterator<Item = &'a str> {
    let service = permit.request().service(&snapshot.config);
    let has_authorization = !authorization_is_foreign(snapshot, service, headers);
    let has_referer = referer_with_token(headers, snapshot).is_some();
    let named = named_carriers(snapshot, service)
        .filter(move |name| !snapshot.open && headers.all(name).next().is_some());
    named.chain(has_authorization.then_some("authorization")).chain(has_referer.then_some("referer"))
}

fn named_carriers<'a>(snapshot: &'a Snapshot, service: &'a Service) -> impl Iterator<Item = &'a str> {
    token_headers(service).chain(snapshot.config.features.carriers.iter().map(String::as_str))
}

/// The other names that another proxy should take out, besides those that it overwrites with the gate's answer.
pub fn headers_to_remove(headers: &Headers) -> impl Iterator<Item = &[u8]> {
    let is_overwritten = |name: &[u8]| [USER, ROLE, EMAIL].map(str::as_bytes).contains(&name);
    let names = headers.iter().map(|(name, _)| name);
    names.filter(move |name| {
        (is_reserved(name) || matches_normalized(name, SCRIPT_NAME)) && !is_overwritten(name)
    })
}

fn is_withheld<'a>(
    headers: &Headers,
    snapshot: &'a Snapshot,
    permit: &'a Permit,
) -> impl Fn(&[u8]) -> bool + use<'a> {
    let service = permit.request().service(&snapshot.config);
    let (is_open, keeps_authorization) =
        (snapshot.open, authorization_is_foreign(snapshot, service, headers));
    move |name| {
        is_reserved(name)
            || (!is_open && named_carriers(snapshot, service).any(|source| name == source.as_bytes()))
            || (!keeps_authorization && name == b"authorization")
    }
}

/// For a request that has been through [`scrub`].
pub fn inject_identity(headers: &mut Headers, caller: &Caller) {
    headers.put(&const { Name::new(USER) }, &*escaped(caller.name()));
    headers.put(&const { Name::new(ROLE) }, caller.role().as_str());
    if let Some(email) = caller.email() {
        headers.append(EMAIL, &*escaped(email));
    }
}

/// Empty where there is nothing to say, so that a proxy overwrites whatever the client sent under these names.
pub fn set_identity_headers(headers: &mut Headers, caller: Option<&Caller>) {
    headers.put(&const { Name::new(USER) }, &*escaped(caller.map_or("", |caller| caller.name())));
    headers.put(&const { Name::new(ROLE) }, caller.map_or("", |caller| caller.role().as_str()));
    headers.put(
        &const { Name::new(EMAIL) },
        &*escaped(caller.and_then(|caller| caller.email()).unwrap_or_default()),
    );
}

/// Labels may be in any script and hold line breaks; a header may not.
fn escaped(text: &str) -> Cow<'_, str> {
    // With no early exit, this looks at many bytes at a time.
    let is_plain =
        text.bytes().fold(true, |so_far, byte| so_far & matches!(byte, b' '..=b'~') & (byte != b'%'));
    if is_plain { text.into() } else { utf8_percent_encode(text, ESCAPED).into() }
}
