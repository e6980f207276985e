//! Where a request comes from, believing forwarding headers only from trusted proxies.

use std::net::{IpAddr, SocketAddr};

use http::header::{HOST, ORIGIN};
use http::{HeaderMap, HeaderName};

use crate::config::{Config, without_default_port};

const SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

/// The other end of the connection.
#[derive(Clone, Copy, Default)]
pub struct Peer {
    /// Unknown inside an app that does not pass it on.
    pub address: Option<IpAddr>,
    pub tls: bool,
}

#[derive(Clone, Copy)]
pub struct Client<'a> {
    pub config: &'a Config,
    pub headers: &'a HeaderMap,
    pub peer: Peer,
}

impl<'a> Client<'a> {
    pub const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
    pub const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
    pub const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

    pub fn is_behind_trusted_proxy(&self) -> bool {
        self.peer.address.is_some_and(|address| self.config.server.trusts(address))
    }

    /// The nearest hop that is not a trusted proxy. Anything further left is the client's own claim.
    pub fn address(&self) -> Option<IpAddr> {
        let mut address = self.peer.address?;
        let fields = self.headers.get_all(Self::FORWARDED_FOR);
        for hop in fields.iter().rev().flat_map(|field| field.as_bytes().rsplit(|&byte| byte == b',')) {
            match parse_hop(hop).filter(|_| self.config.server.trusts(address)) {
                Some(earlier) => address = earlier,
                None => break,
            }
        }
        Some(address)
    }

    pub fn host(&self) -> Option<&'a str> {
        self.forwarded(&Self::FORWARDED_HOST).or_else(|| self.headers.get(HOST)?.to_str().ok())
    }

    /// Whether the browser's own connection is HTTPS.
    pub fn is_https(&self) -> bool {
        match self.forwarded(&Self::FORWARDED_PROTO) {
            Some(scheme) => scheme.eq_ignore_ascii_case("https") || scheme.eq_ignore_ascii_case("wss"),
            None => {
                self.peer.tls
                    || self
                        .config
                        .server
                        .public_url
                        .as_ref()
                        .is_some_and(|url| url.https && self.is_on_public_url())
            }
        }
    }

    pub fn scheme(&self) -> &'static str {
        if self.is_https() { "https" } else { "http" }
    }

    pub fn is_on_public_url(&self) -> bool {
        self.config.server.public_url.as_ref().zip(self.host()).is_some_and(|(url, host)| url.has_host(host))
    }

    /// Whether a proxy asks on behalf of a host other than `public_url`'s. Some leave the port out.
    pub fn is_forwarded_for_another_site(&self) -> bool {
        let is_public = |host: &str| {
            self.config
                .server
                .public_url
                .as_ref()
                .is_some_and(|url| url.has_host(host) || host.eq_ignore_ascii_case(url.authority.host()))
        };
        self.headers.get(Self::FORWARDED_HOST).is_some_and(|hosts| {
            !hosts.to_str().is_ok_and(|hosts| is_public(hosts.split(',').next().unwrap_or_default().trim()))
        })
    }

    /// Whether a page of another site made a browser send this request.
    pub fn is_cross_site(&self) -> bool {
        let origin = self.headers.get(ORIGIN).map(|origin| origin.to_str().unwrap_or_default());
        match self.headers.get(SEC_FETCH_SITE).map(|site| site.as_bytes()) {
            Some(b"same-origin" | b"none") => false,
            // Another port or a sibling domain is a stranger, unless the operator shares the cookie with it.
            Some(b"same-site") => !origin.is_some_and(|origin| self.is_own_origin(origin)),
            Some(_) => true,
            None => origin.is_some_and(|origin| !self.is_own_origin(origin)),
        }
    }

    fn is_own_origin(&self, origin: &str) -> bool {
        let (https, authority) = match origin.split_once("://") {
            Some(("https", authority)) => (true, authority),
            Some(("http", authority)) if !self.is_https() => (false, authority),
            _ => return false,
        };
        let is_same = |host: &str| {
            without_default_port(host, https).eq_ignore_ascii_case(without_default_port(authority, https))
        };
        self.host().is_some_and(is_same)
            || self
                .config
                .server
                .public_url
                .as_ref()
                .is_some_and(|url| url.https == https && url.has_host(authority))
            || self.config.auth.session.domain_covers(authority)
    }

    /// The first value is from the proxy that faces the browser.
    fn forwarded(&self, name: &HeaderName) -> Option<&'a str> {
        let value = self.headers.get(name).filter(|_| self.is_behind_trusted_proxy())?;
        value.to_str().ok()?.split(',').next().map(str::trim).filter(|first| !first.is_empty())
    }
}

fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    let address: IpAddr =
        hop.parse().or_else(|_| hop.parse::<SocketAddr>().map(|with_port| with_port.ip())).ok()?;
    Some(address.to_canonical())
}
