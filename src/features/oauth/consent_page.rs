//! The page on which a signed-in person lets an app act for them.

use axum::response::Response;
use maud::html;

use super::authorize::{Request, Terms};
use super::clients::Provenance;
use super::protocol::AUTHORIZE;
use crate::decision::Caller;
use crate::policy::Role;
use crate::reply::{DASHBOARD, LOGIN, Problem, escape, see_other};
use crate::site::{Form, Frame, Visit, page, problem_page};

pub async fn show(visit: Visit) -> Response {
    respond(&visit, None).await
}

pub async fn submit(visit: Visit, form: Form) -> Response {
    respond(&visit, Some(form.text("decision") == "allow")).await
}

/// Signing in comes first, so that a stranger can make the gate neither fetch a document nor redirect anywhere.
async fn respond(visit: &Visit, is_allowed: Option<bool>) -> Response {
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
        Err(problem) => return refuse(visit, &problem),
    };
    let answer = match (request.terms(visit, caller), is_allowed) {
        (Ok(terms), None) => return consent_page(visit, caller, &request, &terms),
        (Ok(terms), Some(true)) => {
            request.approve(visit, caller, terms).unwrap_or_else(|error| request.fail(&error))
        }
        (Ok(_), Some(false)) => request.deny(),
        (Err(error), _) => request.fail(&error),
    };
    see_other(&answer)
}

fn refuse(visit: &Visit, problem: &Problem) -> Response {
    problem_page(visit, "Not connected", problem, ("Go to the dashboard", visit.link(DASHBOARD)))
}

fn consent_page(visit: &Visit, caller: &Caller, request: &Request, terms: &Terms) -> Response {
    let content = html! {
        section .card {
            h1 { "Connect " bdi { (request.client.name) } "?" }
            p { "It asks to act for you, " strong { (caller.known_as()) } "." }
            dl .facts.stacked {
                div { dt { "On" } dd { (terms.resource) } }
                div {
                    dt { "It may" }
                    dd { span .tag { "read" } " see what is there" }
                    @if terms.scope >= Role::Write { dd { span .tag { "write" } " make changes and call tools" } }
                }
                div {
                    dt { "Access goes to" }
                    dd { strong { (request.redirect_host) } @if request.is_to_loopback { ", a program on this computer" } }
                }
            }
            @match &request.provenance {
                Provenance::Configured => p .muted { "This gate's operator set the app up." },
                Provenance::PublishedBy(host) => p .muted { "The app's details come from " (host) "." },
                Provenance::Registered => p .notice.warning { "The app chose its own name. Allow it only if you just asked to connect it." },
            }
            form .actions method="post" {
                button .primary name="decision" value="allow" { "Allow" }
                button name="decision" value="deny" { "Deny" }
            }
        }
    };
    page(visit, Frame::Dialog, "Connect an app", content)
}
