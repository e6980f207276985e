//! Builds the public URL of a service, and share links.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::ClientInfo;
use super::extract::URL_TOKEN_PARAMETER;
use crate::config::{ListenerId, Service};
use crate::credential::Token;
use crate::message::{BaseUrl, host_name, with_base};
use crate::policy::{PathPrefix, TokenEntry, is_under};

const NOT_IN_LINK: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

impl ClientInfo<'_> {
    /// `None` if the service is on the gate's main host, the request came to another service's host, and no
    /// `public_url` names the main host.
    pub fn service_url(&self, service: &Service, path: &str) -> Option<String> {
        let server = &self.config.server;
        let requested = BaseUrl::parse(&format!("{}://{}", self.scheme(), self.host()?)).ok()?;
        let home = server.public_url.as_ref().unwrap_or(&requested);
        let is_on_own_port =
            server.public_url.is_none() && matches!(self.peer.listener, ListenerId::Service(_));
        let port = match service.listen {
            Some(address) => format!(":{}", address.port()),
            None if is_on_own_port => format!(":{}", server.listen.port()),
            None => home.authority.port_u16().map(|port| format!(":{port}")).unwrap_or_default(),
        };
        let is_home_unknown = server.public_url.is_none()
            && self.mount().is_service_origin
            && !is_on_own_port
            && service.listen.is_none();
        let home_host = (!is_home_unknown).then(|| home.authority.host());
        let host = service.hosts.first().map(String::as_str).or(home_host)?;
        let https = if service.listen.is_some() { self.peer.tls } else { home.https };
        let base = if service.hosts.is_empty() && service.listen.is_none() { &home.path } else { "" };
        Some(format!("{}://{host}{port}{}", if https { "https" } else { "http" }, with_base(base, path)))
    }

    /// For a token that works in a URL: a link to its first service and path.
    pub fn share_link(&self, entry: &TokenEntry, token: &Token) -> Option<String> {
        if !entry.permissions.in_url {
            return None;
        }
        let services = &self.config.services;
        let paths = entry.permissions.paths.as_deref().unwrap_or_default();
        let service = match entry.permissions.services.as_deref() {
            Some(names) => names.iter().find_map(|name| services.get(name))?,
            None => {
                let host = host_name(self.host()?.as_bytes())?;
                let named = services.route(self.peer.listener, &host, paths.first()?.to_string().as_bytes());
                named.ok()?.map_or(&services.default, |named| named)
            }
        };
        let within = paths.iter().find(|path| is_under(path.as_bytes(), service.path.as_bytes()));
        let path = within.map_or(format!("{}/", service.path), PathPrefix::to_string);
        let path = utf8_percent_encode(&path, NOT_IN_LINK).to_string();
        Some(format!("{}?{URL_TOKEN_PARAMETER}{}", self.service_url(service, &path)?, token.expose()))
    }
}
