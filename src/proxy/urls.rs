//! URLs in headers: the client knows the gate's address, and the upstream its own.

use crate::config::{BaseUrl, ServerConfig, without_default_port};
use crate::decision::Question;
use crate::message::{Headers, Url, as_text, before, split_port};
use crate::reply::with_base;

/// Turns redirects to the upstream's own address, which browsers cannot reach, into ones through the gate.
pub fn relocate_redirects(
    headers: &mut Headers,
    upstream: &BaseUrl,
    public_base: &str,
    client_has_tls: bool,
) {
    let relocate = |location: &[u8]| relocate(location, upstream, public_base, client_has_tls);
    if let Some(location) = headers.get("location").and_then(relocate) {
        headers.set("location", location);
    }
    // Such as `5; url=…`.
    if let Some(refresh) = headers.get("refresh")
        && let Some((delay, location)) = refresh.split_at_checked(before(refresh, b"=").len() + 1)
        && let Some(location) = relocate(location)
    {
        headers.set("refresh", [delay, location.as_bytes()].concat());
    }
}

fn relocate(location: &[u8], upstream: &BaseUrl, public_base: &str, client_has_tls: bool) -> Option<String> {
    let path = match Url::split(location) {
        Some(url) => {
            let authority = as_text(url.authority);
            // A server takes its scheme from `X-Forwarded-Proto`. With any other, it means another site.
            let is_own = (url.is_https() || url.scheme.eq_ignore_ascii_case(b"http"))
                && [upstream.https, client_has_tls].contains(&url.is_https())
                && upstream.has_host(without_default_port(&authority, url.is_https()));
            is_own.then_some(url.rest)?
        }
        None => Some(location).filter(|_| !upstream.path.is_empty())?,
    };
    let path = as_text(path);
    let rest = path
        .strip_prefix(&upstream.path)
        .filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))?;
    // A second slash in front would make the rest a host name.
    Some(with_base(public_base, &format!("/{}", rest.trim_start_matches(['/', '\\']))))
}

/// Has `Destination`, and the resources that `If` names, mean to the upstream what the gate took them for.
///
/// `Host` must already be the one that the upstream gets.
pub fn translate_webdav(
    headers: &mut Headers,
    question: &Question,
    (server, public_host): (&ServerConfig, Option<&str>),
    upstream: &BaseUrl,
) {
    // Some proxies in front leave the port out.
    let is_public = |authority: &[u8]| {
        let known =
            public_host.into_iter().chain(server.public_url.as_ref().map(|url| url.authority.as_str()));
        known
            .map(|host| split_port(host.as_bytes()).0)
            .any(|name| name.eq_ignore_ascii_case(split_port(authority).0))
    };
    let scheme: &[u8] = if upstream.https { b"https" } else { b"http" };
    let host = headers.get("host").unwrap_or_default().to_vec();
    let base = upstream.path.as_bytes();
    let translate = |reference: &[u8]| match Url::split_plain(reference) {
        Some(url) if is_public(url.authority) => [scheme, b"://", &host, base, url.rest].concat(),
        // The upstream may refuse another host, or ignore it; so this stays within the base path too.
        Some(url) => [url.scheme, b"://", url.authority, base, url.rest].concat(),
        None if reference.starts_with(b"/") => [base, reference].concat(),
        None => reference.to_vec(),
    };
    let is_judged = question.elsewhere.iter().any(|reach| reach.action.is_at_destination);
    if let Some(destination) = headers.only("destination").filter(|_| is_judged).map(translate) {
        headers.set("destination", destination);
    }
    if let Some(condition) = headers.only("if").map(|condition| map_resource_tags(condition, translate)) {
        headers.set("if", condition);
    }
}

/// A tag stands in angle brackets outside the parentheses: `</a> (<urn:uuid:…>)`.
fn map_resource_tags(mut condition: &[u8], translate: impl Fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let mut mapped = Vec::new();
    while let Some((&first, rest)) = condition.split_first() {
        let inside = match first {
            b'<' => before(rest, b">"),
            b'(' => before(rest, b")"),
            _ => &[],
        };
        mapped.push(first);
        mapped.extend(if first == b'<' { translate(inside) } else { inside.to_vec() });
        condition = &rest[inside.len()..];
    }
    mapped
}
