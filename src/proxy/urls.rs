//! URLs in headers: the client knows the gate's address, and the upstream its own.

use crate::message::{BaseUrl, Headers, Url, as_text, before, split_port, with_base, without_default_port};
use crate::policy::is_under;

/// Turns redirects to the upstream's own address, which browsers cannot reach, into ones through the gate.
pub fn relocate_redirects(
    headers: &mut Headers,
    upstream: &BaseUrl,
    public: (&str, bool),
    client_has_tls: bool,
) {
    let relocate = |location: &[u8]| relocate(location, upstream, public, client_has_tls);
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

fn relocate(
    location: &[u8],
    upstream: &BaseUrl,
    (public_base, is_stripped): (&str, bool),
    client_has_tls: bool,
) -> Option<String> {
    let path = match Url::split(location) {
        Some(url) => {
            let authority = as_text(url.authority);
            // A server takes its scheme from `X-Forwarded-Proto`. With any other, it means another site.
            let is_own = (url.is_https() || url.scheme.eq_ignore_ascii_case(b"http"))
                && [upstream.https, client_has_tls].contains(&url.is_https())
                && upstream.has_host(without_default_port(&authority, url.is_https()));
            is_own.then_some(url.rest)?
        }
        None => Some(location).filter(|_| {
            !upstream.path.is_empty()
                || (is_stripped && location.starts_with(b"/") && !location.starts_with(b"//"))
        })?,
    };
    let path = as_text(path);
    let rest = path
        .strip_prefix(&upstream.path)
        .filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))?;
    // A second slash in front would make the rest a host name.
    Some(with_base(public_base, &format!("/{}", rest.trim_start_matches(['/', '\\']))))
}

/// How the client names the service's paths in WebDAV's headers.
pub struct Webdav {
    pub public_hosts: Vec<String>,
    pub stripped: Box<str>,
    /// Whether the decision judged one.
    pub has_destination: bool,
}

impl Webdav {
    /// Has `Destination`, and the resources that `If` names, mean to the upstream what the gate took them for.
    ///
    /// `Host` must already be the one that the upstream gets.
    pub fn translate(&self, headers: &mut Headers, upstream: &BaseUrl) {
        // Some proxies in front leave the port out.
        let is_public = |authority: &[u8]| {
            self.public_hosts
                .iter()
                .any(|host| split_port(host.as_bytes()).0.eq_ignore_ascii_case(split_port(authority).0))
        };
        let scheme: &[u8] = if upstream.https { b"https" } else { b"http" };
        let host = headers.get("host").unwrap_or_default().to_vec();
        let within = |path: &[u8]| {
            let is_stripped =
                !self.stripped.is_empty() && is_under(before(path, b"?#"), self.stripped.as_bytes());
            let rest = if is_stripped { &path[self.stripped.len()..] } else { path };
            [upstream.path.as_bytes(), if rest.starts_with(b"/") { b"" } else { b"/" }, rest].concat()
        };
        let translate = |reference: &[u8]| match Url::split_plain(reference) {
            Some(url) if is_public(url.authority) => [scheme, b"://", &host, &within(url.rest)].concat(),
            // The upstream may refuse another host, or ignore it; so this stays within the base path too.
            Some(url) => [url.scheme, b"://", url.authority, &within(url.rest)].concat(),
            None if reference.starts_with(b"/") => within(reference),
            None => reference.to_vec(),
        };

        if let Some(destination) = headers.only("destination").filter(|_| self.has_destination).map(translate)
        {
            headers.set("destination", destination);
        }
        if let Some(condition) = headers.only("if").map(|condition| map_resource_tags(condition, translate)) {
            headers.set("if", condition);
        }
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
