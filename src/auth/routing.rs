//! The site that a request is at: its service, and where the gate's own routes are there.

use std::borrow::Cow;
use std::sync::Arc;

use http::Method;

use super::{AccessRequest, ClientInfo, DenyReason, Target};
use crate::config::{Config, ListenerId, Service};
use crate::message::{BaseUrl, Url, host_name};
use crate::policy::{Action, BadPath};

/// Where the gate's own routes are on a service's site, unless `server.mount` says.
const FALLBACK_MOUNT: &str = "/_gate";

#[derive(Clone, Copy)]
pub struct Mount<'a> {
    /// The sub-path that browsers see it under; empty for none.
    pub base: &'a str,
    pub mount: &'a str,
    /// Whether it is a named service's host or port, and not `public_url`'s.
    pub is_service_origin: bool,
}

impl<'a> Mount<'a> {
    /// The one of `public_url`, or of `server.listen`.
    pub fn home(config: &'a Config) -> Self {
        let public = config.server.public_url.as_ref();
        Self::at(config, ListenerId::Main, public.map_or("", |url| url.authority.as_str()))
    }

    fn at(config: &'a Config, listener: ListenerId, authority: &str) -> Self {
        let (server, services) = (&config.server, &config.services);
        let host = host_name(authority.as_bytes()).unwrap_or_default();
        let is_service_origin = !server.public_url.as_ref().is_some_and(|url| url.has_host(authority))
            && services.has_site(listener, &host);
        let is_aside = server.mount.is_empty() && services.has_whole_site(listener, &host);
        Self {
            base: if is_service_origin { "" } else { server.base_path() },
            mount: if is_aside { FALLBACK_MOUNT } else { &server.mount },
            is_service_origin,
        }
    }

    /// As if there were no services.
    pub fn plain(config: &'a Config) -> Self {
        Self { base: config.server.base_path(), mount: &config.server.mount, is_service_origin: false }
    }

    /// How a browser on this site reaches one of the gate's own routes.
    pub fn link(&self, route: &str) -> String {
        format!("{}{}{route}", self.base, self.mount)
    }
}

/// How much of what a request does its body shows.
#[derive(PartialEq)]
pub enum BodyCoverage {
    Complete,
    /// Its method, path or headers may make it a write, whatever the body says.
    Partial,
}

impl<'a> ClientInfo<'a> {
    pub fn site(&self) -> Mount<'a> {
        if self.config.services.named.is_empty() {
            return Mount::plain(self.config);
        }
        Mount::at(self.config, self.peer.listener, self.host().unwrap_or_default())
    }

    /// The service that `question` is about. `None` stands for `default`.
    pub(super) fn route_request(
        &self,
        request: &mut AccessRequest,
    ) -> Result<Option<Arc<Service>>, DenyReason> {
        let services = &self.config.services;
        // A listener outlives the last service that named it.
        let has_no_choice =
            services.named.is_empty() && !matches!(self.peer.listener, ListenerId::Service(_));
        if has_no_choice || request.target != Target::Service {
            return Ok(None);
        }
        let (listener, host) = if request.is_forwarded {
            (ListenerId::External, self.stated_host())
        } else {
            (self.peer.listener, self.own_host())
        };
        let host = if services.has_hosts { host.ok_or(DenyReason::BadHost)? } else { "".into() };
        let chosen = services.route(listener, &host, &request.path)?;
        for secondary in &mut request.secondary_targets {
            if let Some(service) =
                chosen.filter(|_| secondary.is_upstream_relative && !secondary.path.is_empty())
            {
                secondary.path = [service.stripped().as_bytes(), &secondary.path].concat().into();
            }
            for host in std::iter::once(&*host).chain(secondary.host.as_deref()) {
                let there = services.route(listener, host, &secondary.path).map_err(|_| BadPath::InHeader)?;
                if there.map(Arc::as_ptr) != chosen.map(Arc::as_ptr) {
                    return Err(BadPath::TwoServices.into());
                }
            }
        }
        Ok(chosen.cloned())
    }

    /// `None` unless the request is authorized by its body.
    #[inline]
    pub fn body_coverage(&self, request: &AccessRequest) -> Option<BodyCoverage> {
        let Action { method, websocket, overrides, .. } = &request.action;
        let has_no_messages = || request.is_preflight || (*websocket && method == Method::GET);
        if !self.config.services.has_body_policy || request.target != Target::Service || has_no_messages() {
            return None;
        }
        let mut routed = request.clone();
        routed.service = self.route_request(&mut routed).ok()?;
        let service = routed.service(self.config);
        let endpoint = routed.match_endpoint(service, service.stripped().len()).ok()??;
        let is_plain = matches!(*method, Method::POST | Method::DELETE)
            && overrides.is_empty()
            && request.secondary_targets.is_empty();
        let is_complete = (endpoint.is_exact && is_plain) || !request.is_write();
        Some(if is_complete { BodyCoverage::Complete } else { BodyCoverage::Partial })
    }

    /// HTTP/1.0 may name none.
    fn own_host(&self) -> Option<Cow<'a, str>> {
        if !self.headers.has("host") {
            return self.host().map_or(Some("".into()), |host| host_name(host.as_bytes()));
        }
        self.headers.only("host").and_then(host_name).and(host_name(self.host()?.as_bytes()))
    }

    /// What a forward-auth call says counts whoever makes it, as its path does: it gets only a verdict. To fall back
    /// on the call's own host would be to judge every service as `default`.
    fn stated_host(&self) -> Option<Cow<'a, str>> {
        let host = self.headers.only(Self::FORWARDED_HOST).and_then(host_name)?;
        let mut urls = self.headers.all("x-original-url").filter_map(Url::split);
        urls.all(|url| host_name(url.authority).as_ref() == Some(&host)).then_some(host)
    }
}

impl Config {
    /// The service at a URL of this gate's. `None` stands for `default`.
    pub fn service_at(&self, site: &BaseUrl, path: &[u8]) -> Result<Option<&Arc<Service>>, BadPath> {
        let host = host_name(site.authority.as_str().as_bytes()).unwrap_or_default();
        self.services.route(
            self.services.listener_at(site.address().1),
            &host,
            if path.is_empty() { b"/" } else { path },
        )
    }

    /// Whether this is a named service's host, or one of the gate's ports on the host `known`.
    pub fn has_site(&self, site: &BaseUrl, known: Option<&str>) -> bool {
        let (host, port) =
            (host_name(site.authority.as_str().as_bytes()).unwrap_or_default(), site.address().1);
        let public = self.server.public_url.as_ref().map(|url| url.authority.as_str());
        let is_known =
            known.into_iter().chain(public).any(|known| host_name(known.as_bytes()).as_ref() == Some(&host));
        let usual_ports = [self.server.listen.port(), if site.https { 443 } else { 80 }];
        let is_own_port = self.services.listener_at(port) != ListenerId::External;
        let public_port = self.server.public_url.as_ref().map(|url| url.address().1);
        let is_gates_port = is_own_port || usual_ports.contains(&port) || public_port == Some(port);
        (is_known && is_own_port) || (is_gates_port && self.services.has_site(ListenerId::External, &host))
    }
}
