//! The sign-in and sign-out pages.

use axum::response::Response;
use http::StatusCode;
use maud::{Markup, html};

use super::forms::{confirmed, current_password, new_password};
use super::layout::{Frame, error_notice, open_notice, page};
use crate::api::account::{Login, Setup, may_set_up_without_code, set_up, sign_in_with_password};
use crate::api::session::{SignedIn, sign_in_with_token, sign_out};
use crate::api::{Form, Visit};
use crate::credential::Token;
use crate::decision::Route;
use crate::internals::safe_next;
use crate::reply::redirect::escape;
use crate::reply::{Problem, redirect_to, with_cookie};

pub async fn show(visit: Visit) -> Response {
    #[cfg(feature = "oidc")]
    if super::sso::is_wanted(&visit) {
        return match crate::api::sso::begin(&visit).await {
            Ok(to_provider) => to_provider,
            Err(problem) => problem.with_body(login_page(&visit, Some((&problem, &Form::default())))),
        };
    }
    login_page(&visit, None)
}

pub async fn submit(visit: Visit, form: Form) -> Response {
    let next = safe_next(&visit.snapshot.config, form.get("next").or_else(|| visit.next()).as_deref());
    let onward = redirect_to(StatusCode::SEE_OTHER, &next);
    if visit.snapshot.open {
        return onward;
    }
    match attempt(&visit, &form).await {
        Ok(signed_in) => with_cookie(signed_in.cookie, onward),
        Err(problem) => problem.with_body(login_page(&visit, Some((&problem, &form)))),
    }
}

async fn attempt(visit: &Visit, form: &Form) -> Result<SignedIn, Problem> {
    let username = form.text("username");
    if !uses_password(visit, form) {
        sign_in_with_token(visit, &Token::pasted(&form.text("token"))).await
    } else if visit.snapshot.needs_setup() {
        let password = confirmed(form, "password")?;
        set_up(visit, &Setup { username, password, setup_code: form.get("setupCode") }).await
    } else {
        sign_in_with_password(visit, &Login { username, password: form.text("password") }).await
    }
}

fn uses_password(visit: &Visit, form: &Form) -> bool {
    visit.snapshot.config.auth.password.enabled
        && form.text("token").is_empty()
        && form.get("password").is_some()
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
                    None => p { "You are not signed in. " a href=(visit.link(Route::Login)) { "Sign in" } },
                }
                // Also for a visitor: it clears a cookie that no longer works.
                form method="post" { button .wide .primary[visit.caller.is_some()] { "Log out" } }
            }
        }
    };
    page(&visit, Frame::Dialog, "Log out", content)
}

pub async fn logout(visit: Visit) -> Response {
    let login = format!("{}?signed_out=1", visit.link(Route::Login));
    let signed_out = sign_out(&visit, redirect_to(StatusCode::SEE_OTHER, &login)).await;
    // Only now, since asking the provider may take a while.
    #[cfg(feature = "oidc")]
    let signed_out = super::sso::on_to_provider(&visit, signed_out).await;
    signed_out
}

fn login_page(visit: &Visit, failure: Option<(&Problem, &Form)>) -> Response {
    let snapshot = &visit.snapshot;
    let next = safe_next(&snapshot.config, visit.next().as_deref());
    let title = if snapshot.needs_setup() { "Set up the admin account" } else { "Sign in" };
    let content = html! {
        section .card {
            @if snapshot.open {
                h1 { "No sign-in needed" }
                (open_notice())
                a .button.primary.wide href=(next) { "Continue" }
            } @else {
                h1 { (title) }
                @if let Some((problem, _)) = failure {
                    (error_notice(&problem.message))
                } @else if let Some(caller) = &visit.caller {
                    p .notice { "You are signed in as " strong { (caller.known_as()) } ". " a href=(next) { "Continue" } }
                } @else if visit.query("signed_out").is_some() {
                    p .notice role="status" { "You have logged out." }
                }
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
    let mut methods = Vec::new();
    if visit.snapshot.config.auth.oidc.is_some() {
        let target = format!("?with=oidc&next={}", escape(&visit.next().unwrap_or_default()));
        methods.push(html! { a .button.primary.wide href=(target) { "Continue with single sign-on" } });
    }
    if visit.snapshot.config.auth.password.enabled {
        methods.push(password_form(visit, &failed.map(|form| form.text("username")).unwrap_or_default()));
    }
    if methods.is_empty() || visit.snapshot.token_count() > 0 {
        methods
            .push(token_form(methods.is_empty(), failed.is_some_and(|form| !form.text("token").is_empty())));
    }
    methods
}

fn password_form(visit: &Visit, username: &str) -> Markup {
    html! {
        form method="post" {
            div .field {
                label for="username" { "User name" }
                input #username name="username" value=(username) autocomplete="username" autocapitalize="off"
                    spellcheck="false" required autofocus;
            }
            @if visit.snapshot.needs_setup() {
                (new_password("password", "Password", Some(visit.snapshot.config.auth.password.min_length)))
                @if !may_set_up_without_code(visit) {
                    div .field {
                        label for="setupCode" { "Setup code" }
                        input #setupCode name="setupCode" autocomplete="off" spellcheck="false" required;
                        p .hint { "The gate printed it in its log when it started." }
                    }
                }
                button .primary.wide { "Create account" }
            } @else {
                (current_password("password", "Password"))
                button .primary.wide { "Sign in" }
            }
        }
    }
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
