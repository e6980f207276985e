//! The sign-in and sign-out pages.

use axum::response::Response;
use http::StatusCode;
use maud::{Markup, html};

use super::layout::{Frame, error_notice, open_notice, page};
use crate::api::redirect::safe_next;
use crate::api::session::{sign_in_with_token, sign_out};
use crate::api::{Form, Problem, Visit, redirect_to, with_cookie};
use crate::credential::Token;
use crate::gate::Route;

pub async fn show(visit: Visit) -> Response {
    login_page(&visit, None)
}

pub async fn submit(visit: Visit, form: Form) -> Response {
    let next = safe_next(&visit.snapshot.config, form.get("next").or_else(|| visit.query("next")).as_deref());
    let onward = redirect_to(StatusCode::SEE_OTHER, &next);
    if visit.snapshot.open {
        return onward;
    }
    match sign_in_with_token(&visit, &Token::pasted(&form.text("token"))).await {
        Ok(signed_in) => with_cookie(signed_in.cookie, onward),
        Err(problem) => problem.with_body(login_page(&visit, Some(&problem))),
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
                    Some(caller) => p { "You are signed in as " strong { (caller.name()) } "." },
                    None => p { "You are not signed in. " a href=(visit.link(Route::Login)) { "Sign in" } },
                }
                form method="post" { button .primary.wide { "Log out" } }
            }
        }
    };
    page(&visit, Frame::Dialog, "Log out", content)
}

pub async fn logout(visit: Visit) -> Result<Response, Problem> {
    let login = format!("{}?signed_out=1", visit.link(Route::Login));
    Ok(with_cookie(sign_out(&visit).await?, redirect_to(StatusCode::SEE_OTHER, &login)))
}

fn login_page(visit: &Visit, problem: Option<&Problem>) -> Response {
    let next = safe_next(&visit.snapshot.config, visit.query("next").as_deref());
    let content = html! {
        section .card {
            @if visit.snapshot.open {
                h1 { "No sign-in needed" }
                (open_notice())
                a .button.primary.wide href=(next) { "Continue" }
            } @else {
                h1 { "Sign in" }
                @if let Some(problem) = problem {
                    (error_notice(&problem.message))
                } @else if let Some(caller) = &visit.caller {
                    p .notice { "You are signed in as " strong { (caller.name()) } ". " a href=(next) { "Continue" } }
                } @else if visit.query("signed_out").is_some() {
                    p .notice role="status" { "You have logged out." }
                }
                @if visit.snapshot.is_locked() {
                    p .notice.warning { "The gate is locked: it has no tokens. Its log tells the operator how to add one." }
                }
                (token_form(problem.is_some()))
            }
        }
    };
    page(visit, Frame::Dialog, "Sign in", content)
}

/// With no `action` the form posts to this very URL, which keeps `next` and even the deep link's `#fragment`.
fn token_form(failed: bool) -> Markup {
    html! {
        form method="post" {
            div .field {
                label for="token" { "Paste your admin token" }
                input #token name="token" type="password" placeholder="tg_…" autocomplete="current-password"
                    autocapitalize="off" spellcheck="false" required autofocus
                    aria-invalid=[failed.then_some("true")] aria-describedby=[failed.then_some("problem")];
                p .hint { "No token? Whoever runs this service can make one with " code { "tokengate auth add-token" } "." }
            }
            button .primary.wide { "Sign in" }
        }
    }
}
