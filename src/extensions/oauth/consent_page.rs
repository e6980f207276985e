//! The page on which a signed-in person lets an app act for them.

use axum::response::Response;
use maud::html;

use super::authorize::{Request, RequestedAccess};
use super::clients::ClientTrust;
use super::protocol::AUTHORIZE;
use crate::auth::Caller;
use crate::config::DEFAULT_SERVICE;
use crate::credential::redact;
use crate::extensions::mcp::Tools;
use crate::policy::Role;
use crate::response::{ApiError, DASHBOARD, LOGIN, escape, see_other};
use crate::web::{Form, Layout, RouteContext, page, problem_page};

pub async fn show(ctx: RouteContext) -> Response {
    respond(&ctx, None).await
}

pub async fn submit(ctx: RouteContext, form: Form) -> Response {
    respond(&ctx, Some(&form)).await
}

/// Signing in comes first, so that a stranger can make the gate neither fetch a document nor redirect anywhere.
async fn respond(ctx: &RouteContext, posted: Option<&Form>) -> Response {
    if ctx.snapshot.open {
        let why = "The gate is open, so there is nobody to give consent, and no app needs it.";
        return refuse(ctx, &ApiError::forbidden(why));
    }
    let Some(caller) = &ctx.caller else {
        let here = format!("{}?{}", ctx.link(AUTHORIZE), ctx.query);
        return see_other(&format!("{}?next={}", ctx.link(LOGIN), escape(&here)));
    };
    let request = match Request::read(ctx).await {
        Ok(request) => request,
        Err(problem) => {
            ctx.runtime.audit().record_limited("consent_refused", &ctx.actor(), || redact(&problem.message));
            return refuse(ctx, &problem);
        }
    };
    let answer = match (request.requested_access(ctx, caller), posted) {
        (Ok(requested_access), None) => return consent_page(ctx, caller, &request, &requested_access),
        (Ok(mut requested_access), Some(form)) if form.text("decision") == "allow" => {
            if requested_access.offers_admin && form.get("admin").is_some() {
                requested_access.scope = Role::Admin;
            }
            request.approve(ctx, caller, requested_access).unwrap_or_else(|error| request.fail(&error))
        }
        (Ok(_), Some(_)) => request.deny(),
        (Err(error), _) => {
            ctx.runtime
                .audit()
                .record_limited("consent_refused", &ctx.actor(), || error.description.to_string());
            if request.opens_an_app {
                return refuse(ctx, &ApiError::invalid(error.description));
            }
            request.fail(&error)
        }
    };
    see_other(&answer)
}

fn refuse(ctx: &RouteContext, problem: &ApiError) -> Response {
    problem_page(ctx, "Not connected", problem, ("Go to the dashboard", ctx.link(DASHBOARD)))
}

fn consent_page(
    ctx: &RouteContext,
    caller: &Caller,
    request: &Request,
    requested_access: &RequestedAccess,
) -> Response {
    let service =
        ctx.snapshot.config.services.get(requested_access.service.as_deref().unwrap_or(DEFAULT_SERVICE));
    let own_tools = service.and_then(|service| caller.permissions_at(&service.name)?.tools.as_deref());
    let tools_for = |role: Role| -> String {
        let Some(tools) = service.and_then(Tools::of) else { return String::new() };
        let names =
            own_tools.map_or_else(|| tools.roles.keys().collect(), |names| names.iter().collect::<Vec<_>>());
        names
            .into_iter()
            .filter(|name| tools.role_of(name) == role)
            .map(|name| &**name)
            .collect::<Vec<_>>()
            .join(", ")
    };
    let [reading, writing, dangerous] = [Role::Read, Role::Write, Role::Admin].map(tools_for);
    let content = html! {
        section .card {
            h1 { "Connect " bdi { (request.client.name) } "?" }
            p { "It asks to act for you, " strong { (caller.display_name()) } "." }
            dl .facts.stacked {
                div { dt { "On" } dd { (requested_access.resource) } }
                div {
                    dt { "It may" }
                    dd { span .tag { "read" } " see what is there" @if !reading.is_empty() { ", and call " (reading) } }
                    @if requested_access.scope >= Role::Write && own_tools.is_none() {
                        dd { span .tag { "write" } " make changes, and call " @if dangerous.is_empty() { "any tool" } @else { "any tool but " (dangerous) } }
                    } @else if requested_access.scope >= Role::Write && !writing.is_empty() {
                        dd { span .tag { "write" } " call " (writing) }
                    }
                    @if requested_access.scope == Role::Admin && !dangerous.is_empty() { dd { span .tag.bad { "admin" } " also call " (dangerous) } }
                }
                div {
                    dt { "Access goes to" }
                    dd { strong { (request.redirect_host) } @if let Some(locality) = request.locality { ", " (locality) } }
                }
            }
            @match &request.trust {
                ClientTrust::Configured => p .muted { "This gate's operator set the app up." },
                ClientTrust::PublishedBy(host) => p .muted { "The app's details come from " (host) "." },
                ClientTrust::Registered => p .notice.warning { "The app chose its own name. Allow it only if you just asked to connect it." },
            }
            form method="post" {
                @if requested_access.offers_admin && !dangerous.is_empty() {
                    div .field { label .choice { input type="checkbox" name="admin"; " Also let it call " (dangerous) } }
                }
                div .actions {
                    button .primary name="decision" value="allow" { "Allow" }
                    button name="decision" value="deny" { "Deny" }
                }
            }
        }
    };
    page(ctx, Layout::Dialog, "Connect an app", content)
}
