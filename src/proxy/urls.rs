//! Translates URLs in headers (`Location`, `Refresh`, WebDAV's `Destination` and `If`) between the gate and the
//! upstream.

use crate::message::{BaseUrl, Headers, Url, as_text, before, split_port, with_base, without_default_port};
use crate::policy::is_under;

/// Turns redirects to the upstream's own address, which browsers cannot reach, into redirects through the gate.
pub struct RedirectRewrite<'a> {
    pub upstream: &'a BaseUrl,
    /// The prefix that the client sees in front of the upstream's paths.
    pub public_base: &'a str,
    /// Whether the gate strips the service's path from requests.
    pub is_stripped: bool,
    pub client_has_tls: bool,
}

impl RedirectRewrite<'_> {
    #[inline]
    pub fn apply(&self, headers: &mut Headers) {
        if let Some(location) = headers.get("location").and_then(|location| self.rewrite(location)) {
            headers.set("location", location);
        }
        // Such as `5; url=…`.
        if let Some(refresh) = headers.get("refresh")
            && let Some((delay, location)) = refresh.split_at_checked(before(refresh, b"=").len() + 1)
            && let Some(location) = self.rewrite(location)
        {
            headers.set("refresh", [delay, location.as_bytes()].concat());
        }
    }

    fn rewrite(&self, location: &[u8]) -> Option<String> {
        let Self { upstream, public_base, is_stripped, client_has_tls } = *self;
        let is_absolute_path = location.starts_with(b"/") && !location.starts_with(b"//");
        let path = match Url::split(location) {
            Some(url) => {
                let authority = as_text(url.authority);
                // A server may take its scheme from `X-Forwarded-Proto`. Any other scheme means another site.
                let is_own = (url.is_https() || url.scheme.eq_ignore_ascii_case(b"http"))
                    && [upstream.https, client_has_tls].contains(&url.is_https())
                    && upstream.has_host(without_default_port(&authority, url.is_https()));
                is_own.then_some(url.rest)?
            }
            None if !upstream.path.is_empty() || (is_stripped && is_absolute_path) => location,
            None => return None,
        };
        let path = as_text(path);
        let rest = path.strip_prefix(&upstream.path);
        let rest = rest.filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))?;
        // A second slash in front would make the rest a host name.
        Some(with_base(public_base, &format!("/{}", rest.trim_start_matches(['/', '\\']))))
    }
}

/// How the client names the service's paths in WebDAV's headers.
pub struct Webdav {
    pub public_hosts: Vec<String>,
    pub stripped: Box<str>,
    /// Whether the decision authorized a `Destination`.
    pub has_destination: bool,
}

impl Webdav {
    /// Rewrites `Destination` and the resource tags in `If`, so that the upstream sees the paths that the gate
    /// authorized.
    ///
    /// `Host` must already be the one that the upstream gets.
    pub fn translate(&self, headers: &mut Headers, upstream: &BaseUrl) {
        // Some proxies in front leave the port out.
        let is_public = |authority: &[u8]| {
            let name = split_port(authority).0;
            self.public_hosts.iter().any(|host| split_port(host.as_bytes()).0.eq_ignore_ascii_case(name))
        };
        let scheme: &[u8] = if upstream.https { b"https" } else { b"http" };
        let host = headers.get("host").unwrap_or_default().to_vec();
        let within = |path: &[u8]| {
            let is_stripped =
                !self.stripped.is_empty() && is_under(before(path, b"?#"), self.stripped.as_bytes());
            let rest = if is_stripped { &path[self.stripped.len()..] } else { path };
            [upstream.path.as_bytes(), if rest.starts_with(b"/") { b"" } else { b"/" }, rest].concat()
        };
        let translate = |reference: &[u8]| match Url::split_strict(reference) {
            Some(url) if is_public(url.authority) => [scheme, b"://", &host, &within(url.rest)].concat(),
            // The upstream may refuse another host, or ignore it; so this stays within the base path too.
            Some(url) => [url.scheme, b"://", url.authority, &within(url.rest)].concat(),
            None if reference.starts_with(b"/") => within(reference),
            None => reference.to_vec(),
        };

        if self.has_destination
            && let Some(destination) = headers.only("destination").map(translate)
        {
            headers.set("destination", destination);
        }
        if let Some(condition) = headers.only("if").map(|condition| map_resource_tags(condition, translate)) {
            headers.set("if", condition);
        }
    }
}

/// A resource tag is in angle brackets outside the parentheses: `</a> (<urn:uuid:…>)` (RFC 4918, section 10.4).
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
