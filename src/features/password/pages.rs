//! The account's part of the sign-in page, and its own page.

use axum::response::Response;
use maud::{Markup, html};

use super::api::{Login, Setup, change_password, may_set_up_without_code, set_up, sign_in_with_password};
use super::credential::needs_setup;
use crate::decision::Identified;
use crate::reply::{Problem, see_other, with_cookie};
use crate::site::{
    ACCOUNT_PAGE, Form, Frame, PasswordChange, Person, Visit, confirmed, current_password, error_notice,
    moment, new_password, page, password_change,
};
use crate::state::Account;
use crate::time::format_time;

pub fn title(visit: &Visit) -> Option<&'static str> {
    needs_setup(&visit.snapshot).then_some("Set up the admin account")
}

pub fn form(visit: &Visit, failed: Option<&Form>) -> Option<Markup> {
    let settings = Some(&visit.snapshot.config.features.password).filter(|settings| settings.enabled)?;
    let username = failed.map(|form| form.text("username")).unwrap_or_default();
    Some(html! {
        form method="post" {
            div .field {
                label for="username" { "User name" }
                input #username name="username" value=(username) autocomplete="username" autocapitalize="off"
                    spellcheck="false" required autofocus;
            }
            @if needs_setup(&visit.snapshot) {
                (new_password("password", "Password", Some(settings.min_length)))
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
    })
}

pub async fn attempt(visit: &Visit, form: &Form) -> Option<Result<Identified, Problem>> {
    let is_on = visit.snapshot.config.features.password.enabled;
    let (username, password) =
        (form.text("username"), form.get("password").filter(|_| is_on && form.text("token").is_empty())?);
    Some(match needs_setup(&visit.snapshot).then(|| confirmed(form, "password")) {
        Some(Ok(password)) => {
            set_up(visit, &Setup { username, password, setup_code: form.get("setupCode") }).await
        }
        Some(Err(problem)) => Err(problem),
        None => sign_in_with_password(visit, &Login { username, password }).await,
    })
}

pub fn person(visit: &Visit) -> Option<Person> {
    let account = visit.caller.as_ref()?.of_kind::<Account>()?;
    Some(Person {
        id: account.id.clone(),
        name: account.username.clone(),
        username: Some(account.username.clone()),
        created_at: Some(format_time(account.created_at)),
        ..Person::default()
    })
}

pub async fn account_page(visit: &Visit, posted: Option<&Form>) -> Response {
    let Some(form) = posted else { return show(visit, None) };
    let changed = async { change_password(visit, &PasswordChange::typed_into(form)?).await };
    match changed.await {
        Ok(signed_in) => {
            let done = format!("{}?changed=1", visit.link(ACCOUNT_PAGE));
            with_cookie(signed_in.cookie, see_other(&done))
        }
        Err(problem) => problem.with_body(show(visit, Some(&problem))),
    }
}

fn show(visit: &Visit, problem: Option<&Problem>) -> Response {
    let content = html! {
        h1 { "Account" }
        @if let Some(problem) = problem {
            (error_notice(&problem.message))
        } @else if visit.query("changed").is_some() {
            p .notice role="status" { "The password is changed, and your other browsers are signed out." }
        }
        @if let Some(account) = visit.caller.as_ref().and_then(|caller| caller.of_kind::<Account>()) {
            section .card aria-label="About the account" {
                dl .facts {
                    div { dt { "User name" } dd { (account.username) } }
                    div { dt { "Created" } dd { (moment(account.created_at)) } }
                }
            }
            section .card {
                h2 { "Change password" }
                form .slim method="post" action=(visit.link(ACCOUNT_PAGE)) {
                    (password_change(&account.username, Some(visit.snapshot.config.features.password.min_length)))
                }
            }
        } @else {
            section .card { p { "You are signed in with a token, which has no account." } }
        }
    };
    page(visit, Frame::Tab(ACCOUNT_PAGE), "Account", content)
}
