//! The services that a visitor may use, for the dashboard; and which one they are going to, for the sign-in page.

use maud::{Markup, html};

use crate::config::{BaseUrl, Door, Service};
use crate::message::{before, host_name};
use crate::site::{Visit, table};

pub async fn card(visit: &Visit) -> Markup {
    let (services, caller) = (&visit.snapshot.config.services, visit.caller.as_ref());
    let may_use = |service: &&Service| {
        visit.snapshot.open
            || caller
                .is_some_and(|caller| caller.audience().is_none() && caller.role_at(&service.name).is_some())
    };
    let exists = |service: &&Service| !service.is_default() || !service.upstream.endpoints.is_empty();
    let usable: Vec<&Service> = services.iter().filter(exists).filter(may_use).collect();
    if services.named.is_empty() || usable.is_empty() {
        return html! {};
    }
    #[cfg(feature = "cli")]
    crate::reach::refresh(&usable).await;
    let rows = html! {
        @for service in usable {
            @let address = address_of(visit, service);
            tr {
                td .name { @if let Some(address) = &address { a href=(address) { (service.name) } } @else { (service.name) } }
                td .name.muted { (address.as_deref().unwrap_or("–")) }
                td .tight { (state_of(service)) }
            }
        }
    };
    html! { section .card { h2 { "Services" } (table("Services", &["Name", "Address", "State"], rows)) } }
}

fn state_of(service: &Service) -> Markup {
    let endpoints = &service.upstream.endpoints;
    let known: Vec<bool> = endpoints.iter().filter_map(|endpoint| endpoint.health.is_up()).collect();
    let up = known.iter().filter(|&&is_up| is_up).count();
    html! {
        @if endpoints.is_empty() { span .tag title="Another proxy carries its traffic" { "not checked" } }
        @else if known.is_empty() { span .tag { "no answer yet" } }
        @else if up == 0 { span .tag.bad { "down" } }
        @else if up < endpoints.len() { span .tag.bad { (up) " of " (endpoints.len()) " up" } }
        @else { span .tag.good { "up" } }
    }
}

/// `None` for one on the gate's own host, if this is a service's and `public_url` does not say where that is.
fn address_of(visit: &Visit, service: &Service) -> Option<String> {
    let (client, server) = (visit.client(), &visit.snapshot.config.server);
    let seen = BaseUrl::parse(&format!("{}://{}", client.scheme(), client.host()?)).ok()?;
    let home = server.public_url.as_ref().unwrap_or(&seen);
    let is_on_own_port = server.public_url.is_none() && matches!(visit.peer.door, Door::Own(_));
    let port = match service.listen {
        Some(address) => format!(":{}", address.port()),
        None if is_on_own_port => format!(":{}", server.listen.port()),
        None => home.authority.port_u16().map(|port| format!(":{port}")).unwrap_or_default(),
    };
    let is_lost =
        server.public_url.is_none() && client.site().is_apart && !is_on_own_port && service.listen.is_none();
    let host =
        service.hosts.first().map(String::as_str).or(Some(home.authority.host()).filter(|_| !is_lost))?;
    let https = if service.listen.is_some() { visit.peer.tls } else { home.https };
    let base = if service.hosts.is_empty() && service.listen.is_none() { &home.path } else { "" };
    let path = crate::reply::with_base(base, &format!("{}/", service.path));
    Some(format!("{}://{host}{port}{path}", if https { "https" } else { "http" }))
}

/// The named service at `next`, which has been found safe.
pub fn at<'a>(visit: &'a Visit, next: &str) -> Option<&'a Service> {
    let (config, path_of) = (&visit.snapshot.config, |rest: &str| before(rest.as_bytes(), b"?#").to_vec());
    let found = match BaseUrl::split(next) {
        Some((site, rest)) => config.service_at(&site, &path_of(rest)),
        None => {
            let host = visit.client().host().and_then(|host| host_name(host.as_bytes())).unwrap_or_default();
            config.services.choose(visit.peer.door, &host, &path_of(next))
        }
    };
    found.ok()?.map(|service| &**service).filter(|service| !service.is_default())
}
