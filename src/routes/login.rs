//! The sign-in and sign-out pages.

use axum::response::Response;
use maud::{Markup, html};

use super::services;
use super::session::sign_in_with_token;
use crate::credential::Token;
use crate::features::users;
use crate::policy::Need;
use crate::reply::{LOGIN, LOGOUT, Problem, safe_next, see_other, with_cookie};
use crate::site::{Form, Frame, Route, Visit, error_notice, open_notice, page};

const SHADOWING: &str = "If the service has a /login of its own, the gate's hides it. Set server.mount to /_gate to move the gate's aside.";

pub fn routes() -> Vec<Route> {
    vec![
        Route::new(LOGIN, Need::Nothing).get(show).post(submit),
        Route::new(LOGOUT, Need::Nothing).get(confirm_logout).post(logout),
    ]
}

async fn show(visit: Visit) -> Response {
    match users::sign_in_elsewhere(&visit).await {
        Some(Ok(onward)) => onward,
        Some(Err(problem)) => problem.with_body(login_page(&visit, Some((&problem, &Form::default())))),
        None => login_page(&visit, None),
    }
}

pub async fn submit(visit: Visit, form: Form) -> Response {
    let next = safe_next(&visit.snapshot.config, form.get("next").or_else(|| visit.next()).as_deref());
    let onward = see_other(&next);
    if visit.snapshot.open {
        return onward;
    }
    let attempt = match users::sign_in_by_form(&visit, &form).await {
        Some(attempt) => attempt,
        // Somebody else's form. It is not a guess at a token.
        None if form.get("token").is_none() && may_shadow(&visit) => {
            let problem =
                Problem::unauthorized("This is the gate's sign-in page, and that was not its form.");
            visit
                .gate
                .audit()
                .record_refusal("hint", &visit.actor(), || format!("POST {LOGIN}: {SHADOWING}"));
            Err(problem)
        }
        None => sign_in_with_token(&visit, &Token::pasted(&form.text("token"))).await,
    };
    match attempt {
        Ok(signed_in) => with_cookie(signed_in.cookie, onward),
        Err(problem) => problem.with_body(login_page(&visit, Some((&problem, &form)))),
    }
}

pub async fn confirm_logout(visit: Visit) -> Response {
    let content = html! {
        section .card {
            h1 { "Log out" }
            @if visit.snapshot.open {
                (open_notice())
            } @else {
                @match &visit.caller {
                    Some(caller) => p { "You are signed in as " strong { (caller.known_as()) } "." },
                    None => p { "You are not signed in. " a href=(visit.link(LOGIN)) { "Sign in" } },
                }
                // Also for a visitor: it clears a cookie that no longer works.
                form method="post" { button .wide .primary[visit.caller.is_some()] { "Log out" } }
            }
        }
    };
    page(&visit, Frame::Dialog, "Log out", content)
}

pub async fn logout(visit: Visit) -> Response {
    let login = format!("{}?signed_out=1", visit.link(LOGIN));
    users::sign_out(&visit, see_other(&login)).await
}

/// Someone who has signed in has no other reason to be here.
fn may_shadow(visit: &Visit) -> bool {
    visit.caller.is_some()
        && visit.client().site().mount.is_empty()
        && !visit.snapshot.config.services.default.upstream.endpoints.is_empty()
}

fn login_page(visit: &Visit, failure: Option<(&Problem, &Form)>) -> Response {
    let snapshot = &visit.snapshot;
    let next = safe_next(&snapshot.config, visit.next().as_deref());
    let title = users::sign_in_title(visit).unwrap_or("Sign in");
    let content = html! {
        section .card {
            @if snapshot.open {
                h1 { "No sign-in needed" }
                (open_notice())
                a .button.primary.wide href=(next) { "Continue" }
            } @else {
                h1 { (title) }
                @if let Some(service) = services::at(visit, &next) { p .muted { "to continue to " strong { (service.name) } } }
                @if let Some((problem, _)) = failure {
                    (error_notice(&problem.message))
                } @else if let Some(caller) = &visit.caller {
                    p .notice { "You are signed in as " strong { (caller.known_as()) } ". " a href=(next) { "Continue" } }
                } @else if visit.query("signed_out").is_some() {
                    p .notice role="status" { "You have logged out." }
                }
                @if may_shadow(visit) { p .hint { (SHADOWING) } }
                @if snapshot.is_locked() {
                    p .notice.warning { "The gate is locked: it has no tokens. Its log tells the operator how to add one." }
                }
                @for (index, method) in methods(visit, failure.map(|(_, form)| form)).iter().enumerate() {
                    @if index > 0 { p .divider { "or" } }
                    (method)
                }
            }
        }
    };
    page(visit, Frame::Dialog, title, content)
}

/// With no `action`, a form posts to this very URL, which keeps `next` and even the deep link's `#fragment`.
fn methods(visit: &Visit, failed: Option<&Form>) -> Vec<Markup> {
    let mut methods = users::sign_in_methods(visit, failed);
    if methods.is_empty() || visit.snapshot.token_count() > 0 {
        methods
            .push(token_form(methods.is_empty(), failed.is_some_and(|form| !form.text("token").is_empty())));
    }
    methods
}

fn token_form(is_alone: bool, failed: bool) -> Markup {
    html! {
        form method="post" {
            div .field {
                label for="token" { "Paste your admin token" }
                input #token name="token" type="password" placeholder="tg_…" autocapitalize="off" spellcheck="false"
                    autocomplete=(if is_alone { "current-password" } else { "off" }) required autofocus[is_alone]
                    aria-invalid=[failed.then_some("true")] aria-describedby=[failed.then_some("problem")];
                @if is_alone {
                    p .hint { "No token? Whoever runs this service can make one with " code { "tokengate auth add-token" } "." }
                }
            }
            button .wide .primary[is_alone] { @if is_alone { "Sign in" } @else { "Use this token" } }
        }
    }
}
