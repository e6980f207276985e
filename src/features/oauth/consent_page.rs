//! The page on which a signed-in person lets an app act for them.

use axum::response::Response;
use maud::html;

use super::authorize::{Request, Terms};
use super::clients::Provenance;
use super::protocol::AUTHORIZE;
use crate::config::DEFAULT_SERVICE;
use crate::credential::redact;
use crate::decision::Caller;
use crate::policy::Role;
use crate::reply::{DASHBOARD, LOGIN, Problem, escape, see_other};
use crate::site::{Form, Frame, Visit, page, problem_page};

pub async fn show(visit: Visit) -> Response {
    respond(&visit, None).await
}

pub async fn submit(visit: Visit, form: Form) -> Response {
    respond(&visit, Some(&form)).await
}

/// Signing in comes first, so that a stranger can make the gate neither fetch a document nor redirect anywhere.
async fn respond(visit: &Visit, posted: Option<&Form>) -> Response {
    if visit.snapshot.open {
        let why = "The gate is open, so there is nobody to give consent, and no app needs it.";
        return refuse(visit, &Problem::forbidden(why));
    }
    let Some(caller) = &visit.caller else {
        let here = format!("{}?{}", visit.link(AUTHORIZE), visit.query);
        return see_other(&format!("{}?next={}", visit.link(LOGIN), escape(&here)));
    };
    let request = match Request::read(visit).await {
        Ok(request) => request,
        Err(problem) => {
            visit.gate.audit().record_refusal("consent_refused", &visit.actor(), || redact(&problem.message));
            return refuse(visit, &problem);
        }
    };
    let answer = match (request.terms(visit, caller), posted) {
        (Ok(terms), None) => return consent_page(visit, caller, &request, &terms),
        (Ok(mut terms), Some(form)) if form.text("decision") == "allow" => {
            if terms.offers_admin && form.get("admin").is_some() {
                terms.scope = Role::Admin;
            }
            request.approve(visit, caller, terms).unwrap_or_else(|error| request.fail(&error))
        }
        (Ok(_), Some(_)) => request.deny(),
        (Err(error), _) => {
            visit
                .gate
                .audit()
                .record_refusal("consent_refused", &visit.actor(), || error.description.to_string());
            if request.opens_an_app {
                return refuse(visit, &Problem::invalid(error.description));
            }
            request.fail(&error)
        }
    };
    see_other(&answer)
}

fn refuse(visit: &Visit, problem: &Problem) -> Response {
    problem_page(visit, "Not connected", problem, ("Go to the dashboard", visit.link(DASHBOARD)))
}

fn consent_page(visit: &Visit, caller: &Caller, request: &Request, terms: &Terms) -> Response {
    let service = visit.snapshot.config.services.get(terms.service.as_deref().unwrap_or(DEFAULT_SERVICE));
    let tools_for = |role: Role| -> String {
        let Some(tools) = service.and_then(|service| service.tools.as_ref()) else { return String::new() };
        let names = caller
            .tools()
            .map_or_else(|| tools.roles.keys().collect(), |names| names.iter().collect::<Vec<_>>());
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
            p { "It asks to act for you, " strong { (caller.known_as()) } "." }
            dl .facts.stacked {
                div { dt { "On" } dd { (terms.resource) } }
                div {
                    dt { "It may" }
                    dd { span .tag { "read" } " see what is there" @if !reading.is_empty() { ", and call " (reading) } }
                    @if terms.scope >= Role::Write && caller.tools().is_none() {
                        dd { span .tag { "write" } " make changes, and call " @if dangerous.is_empty() { "any tool" } @else { "any tool but " (dangerous) } }
                    } @else if terms.scope >= Role::Write && !writing.is_empty() {
                        dd { span .tag { "write" } " call " (writing) }
                    }
                    @if terms.scope == Role::Admin && !dangerous.is_empty() { dd { span .tag.bad { "admin" } " also call " (dangerous) } }
                }
                div {
                    dt { "Access goes to" }
                    dd { strong { (request.redirect_host) } @if let Some(locality) = request.locality { ", " (locality) } }
                }
            }
            @match &request.provenance {
                Provenance::Configured => p .muted { "This gate's operator set the app up." },
                Provenance::PublishedBy(host) => p .muted { "The app's details come from " (host) "." },
                Provenance::Registered => p .notice.warning { "The app chose its own name. Allow it only if you just asked to connect it." },
            }
            form method="post" {
                @if terms.offers_admin && !dangerous.is_empty() {
                    div .field { label .choice { input type="checkbox" name="admin"; " Also let it call " (dangerous) } }
                }
                div .actions {
                    button .primary name="decision" value="allow" { "Allow" }
                    button name="decision" value="deny" { "Deny" }
                }
            }
        }
    };
    page(visit, Frame::Dialog, "Connect an app", content)
}
