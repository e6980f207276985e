//! The services that a visitor may use, for the dashboard; and which one they are going to, for the sign-in page.

use maud::{Markup, html};

use crate::config::{BaseUrl, Service};
use crate::message::{before, host_name};
use crate::site::{Figures, Survey, Visit, table};

/// `survey` is for admins.
pub async fn card(visit: &Visit, survey: Option<&Survey<'_>>) -> Markup {
    let (services, caller) = (&visit.snapshot.config.services, visit.caller.as_ref());
    let may_use = |service: &&Service| {
        visit.snapshot.open
            || caller
                .is_some_and(|caller| caller.audience().is_none() && caller.role_at(&service.name).is_some())
    };
    let exists = |service: &&Service| !service.is_default() || !service.upstream.endpoints.is_empty();
    let usable: Vec<&Service> = services.iter().filter(exists).filter(may_use).collect();
    if (services.named.is_empty() && survey.is_none()) || usable.is_empty() {
        return html! {};
    }
    #[cfg(feature = "cli")]
    crate::reach::refresh(&usable).await;
    let rows = html! {
        @for service in usable {
            @let address = visit.client().address_of(service, &format!("{}/", service.path));
            tr {
                td .name { @if let Some(address) = &address { a href=(address) { (service.name) } } @else { (service.name) }
                    @if let Some(address) = &address { p .hint { (address) } }
                }
                td .tight { (state_of(service)) }
                @if let Some(survey) = survey { (survey.service(service).cells()) }
            }
        }
    };
    let columns =
        [&["Name", "State"][..], if survey.is_some() { &Figures::COLUMNS[..] } else { &[] }].concat();
    let is_limited = survey.is_some() && services.iter().any(|service| !service.limits.are_none());
    html! {
        section .card {
            h2 { "Services" } (table("Services", &columns, rows))
            @if is_limited { p .hint { "A service's limits apply to each caller that has none. Shown is the one nearest to them." } }
        }
    }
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
