//! The dashboard's list of services, with their health and usage.

use std::sync::Arc;

use maud::{Markup, html};

use crate::auth::Caller;
use crate::config::Service;
use crate::runtime::Backend;
use crate::web::{RouteContext, UsageReport, UsageRow, table};

/// The services that the caller may use. `report` adds the usage columns, which only admins see.
pub async fn card(ctx: &RouteContext, report: Option<&UsageReport<'_>>) -> Markup {
    let generation = ctx.runtime.generation();
    let (services, caller) = (&generation.snapshot.config.services, ctx.caller.as_ref());
    let may_use = |service: &Service| {
        let has_access =
            |caller: &Caller| caller.audience().is_none() && caller.permissions_at(&service.name).is_some();
        ctx.snapshot.open || caller.is_some_and(has_access)
    };
    let exists = |service: &Service| !service.is_default() || !service.upstream.endpoints.is_empty();
    let usable: Vec<_> =
        generation.services().filter(|(service, _)| exists(service) && may_use(service)).collect();
    if (services.named.is_empty() && report.is_none()) || usable.is_empty() {
        return html! {};
    }
    #[cfg(feature = "cli")]
    crate::runtime::health::refresh(&usable).await;
    let rows = html! {
        @for (service, state) in usable {
            @let address = ctx.client().service_url(service, &format!("{}/", service.path));
            tr {
                td .name { @if let Some(address) = &address { a href=(address) { (service.name) } } @else { (service.name) }
                    @if let Some(address) = &address { p .hint { (address) } }
                }
                td .tight { (health_tag(&state.backends)) }
                @if let Some(report) = report { (report.service(service, state).cells()) }
            }
        }
    };
    let usage_columns = if report.is_some() { &UsageRow::COLUMNS[..] } else { &[] };
    let is_limited = report.is_some() && services.iter().any(|service| !service.limits.are_none());
    html! {
        section .card {
            h2 { "Services" } (table("Services", &[&["Name", "State"][..], usage_columns].concat(), rows))
            @if is_limited { p .hint { "A service's limits apply to each caller without limits of their own. The table shows the caller closest to them." } }
        }
    }
}

fn health_tag(backends: &[Arc<Backend>]) -> Markup {
    let known: Vec<bool> = backends.iter().filter_map(|backend| backend.is_up()).collect();
    let up = known.iter().filter(|&&is_up| is_up).count();
    html! {
        @if backends.is_empty() { span .tag title="Another proxy carries its traffic" { "not checked" } }
        @else if known.is_empty() { span .tag { "no answer yet" } }
        @else if up == 0 { span .tag.bad { "down" } }
        @else if up < backends.len() { span .tag.bad { (up) " of " (backends.len()) " up" } }
        @else { span .tag.good { "up" } }
    }
}
