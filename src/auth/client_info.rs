//! The client's address, host, scheme and origin, and the CSRF check. Forwarding headers count only from trusted proxies.

use std::net::{IpAddr, SocketAddr};

use crate::config::{Config, ListenerId};
use crate::message::{BaseUrl, Headers, without_default_port};

/// The other end of the connection.
#[derive(Clone, Copy, Default)]
pub struct Peer {
    /// `None` inside an app that does not provide `ConnectInfo`.
    pub address: Option<IpAddr>,
    pub tls: bool,
    pub listener: ListenerId,
}

/// What a request's connection and headers say about its client.
#[derive(Clone, Copy)]
pub struct ClientInfo<'a> {
    pub config: &'a Config,
    pub headers: &'a Headers,
    pub peer: Peer,
}

impl<'a> ClientInfo<'a> {
    pub const FORWARDED_FOR: &'static str = "x-forwarded-for";
    pub const FORWARDED_PROTO: &'static str = "x-forwarded-proto";
    pub const FORWARDED_HOST: &'static str = "x-forwarded-host";

    pub fn is_behind_trusted_proxy(&self) -> bool {
        self.peer.address.is_some_and(|address| self.config.server.trusts(address))
    }

    /// The rightmost hop in `X-Forwarded-For` that is not a trusted proxy. The client can forge any further left.
    pub fn address(&self) -> Option<IpAddr> {
        let mut address = self.peer.address?;
        if self.headers.has(Self::FORWARDED_FOR) {
            let fields =
                self.headers.iter().rev().filter(|(name, _)| *name == Self::FORWARDED_FOR.as_bytes());
            for hop in fields.flat_map(|(_, field)| field.rsplit(|&byte| byte == b',')) {
                match parse_hop(hop) {
                    Some(earlier) if self.config.server.trusts(address) => address = earlier,
                    _ => break,
                }
            }
        }
        Some(address)
    }

    pub fn host(&self) -> Option<&'a str> {
        str::from_utf8(self.host_bytes()?).ok()
    }

    /// Always ASCII.
    pub fn host_bytes(&self) -> Option<&'a [u8]> {
        let own = || self.headers.get("host").filter(|host| host.is_ascii());
        self.forwarded(Self::FORWARDED_HOST).map(str::as_bytes).or_else(own)
    }

    /// Whether the browser's own connection is HTTPS.
    pub fn is_https(&self) -> bool {
        if let Some(scheme) = self.forwarded(Self::FORWARDED_PROTO) {
            return scheme.eq_ignore_ascii_case("https") || scheme.eq_ignore_ascii_case("wss");
        }
        self.peer.tls || self.public_url().is_some_and(|url| url.https && self.is_on_public_url())
    }

    pub fn scheme(&self) -> &'static str {
        if self.is_https() { "https" } else { "http" }
    }

    pub fn is_on_public_url(&self) -> bool {
        self.public_url().zip(self.host()).is_some_and(|(url, host)| url.has_host(host))
    }

    /// The CSRF check: whether a page of another site made a browser send this request.
    pub fn is_cross_site(&self) -> bool {
        let origin = self.headers.has("origin").then(|| self.headers.text("origin").unwrap_or_default());
        match self.headers.get("sec-fetch-site") {
            Some(b"same-origin" | b"none") => false,
            // Another port or a sibling domain counts as cross-site, unless the operator shares the cookie with it.
            Some(b"same-site") => !origin.is_some_and(|origin| self.is_own_origin(origin)),
            Some(_) => true,
            None => origin.is_some_and(|origin| !self.is_own_origin(origin)),
        }
    }

    /// Whether `Origin` has the host and port that the request is for.
    pub fn is_same_origin(&self) -> bool {
        let origin =
            self.headers.only("origin").and_then(|origin| self.split_origin(str::from_utf8(origin).ok()?));
        origin.is_some_and(|(https, authority)| self.is_at(https, authority))
    }

    fn is_own_origin(&self, origin: &str) -> bool {
        self.split_origin(origin).is_some_and(|(https, authority)| {
            self.is_at(https, authority)
                || self.public_url().is_some_and(|url| url.https == https && url.has_host(authority))
                || self.config.auth.session.domain_covers(authority)
        })
    }

    fn split_origin<'o>(&self, origin: &'o str) -> Option<(bool, &'o str)> {
        match origin.split_once("://")? {
            ("https", authority) => Some((true, authority)),
            ("http", authority) if !self.is_https() => Some((false, authority)),
            _ => None,
        }
    }

    fn is_at(&self, https: bool, authority: &str) -> bool {
        self.host().is_some_and(|host| {
            without_default_port(host, https).eq_ignore_ascii_case(without_default_port(authority, https))
        })
    }

    fn public_url(&self) -> Option<&'a BaseUrl> {
        self.config.server.public_url.as_ref()
    }

    /// The first value of a forwarding header, which is from the proxy that faces the browser.
    #[inline(always)]
    fn forwarded(&self, name: &'static str) -> Option<&'a str> {
        let first = self.headers.text(name)?.split(',').next()?.trim();
        (!first.is_empty() && self.is_behind_trusted_proxy()).then_some(first)
    }
}

fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    let address: IpAddr =
        hop.parse().or_else(|_| hop.parse::<SocketAddr>().map(|with_port| with_port.ip())).ok()?;
    Some(address.to_canonical())
}
