//! The password account's page.

use axum::response::Response;
use http::StatusCode;
use maud::html;

use super::forms::{confirmed, password_change};
use super::layout::{Frame, error_notice, moment, page};
use crate::api::account::{self, PasswordChange};
use crate::api::{Form, Visit};
use crate::decision::{Route, Subject};
use crate::reply::{Problem, redirect_to, with_cookie};

pub async fn show(visit: Visit) -> Response {
    #[cfg(feature = "oidc")]
    if visit.caller.as_ref().is_some_and(|caller| caller.sso().is_some()) {
        return super::profile::show(&visit).await;
    }
    account_page(&visit, None)
}

pub async fn submit(visit: Visit, form: Form) -> Response {
    #[cfg(feature = "oidc")]
    if visit.caller.as_ref().is_some_and(|caller| caller.sso().is_some()) {
        return super::profile::submit(&visit, &form).await;
    }
    let changed = async {
        let new_password = confirmed(&form, "newPassword")?;
        account::change_password(
            &visit,
            &PasswordChange { current_password: form.text("currentPassword"), new_password },
        )
        .await
    };
    match changed.await {
        Ok(signed_in) => {
            let done = format!("{}?changed=1", visit.link(Route::AccountPage));
            with_cookie(signed_in.cookie, redirect_to(StatusCode::SEE_OTHER, &done))
        }
        Err(problem) => problem.with_body(account_page(&visit, Some(&problem))),
    }
}

fn account_page(visit: &Visit, problem: Option<&Problem>) -> Response {
    let content = html! {
        h1 { "Account" }
        @if let Some(problem) = problem {
            (error_notice(&problem.message))
        } @else if visit.query("changed").is_some() {
            p .notice role="status" { "The password is changed, and your other browsers are signed out." }
        }
        @if let Some(Subject::Account(account)) = visit.caller.as_ref().map(|caller| &caller.subject) {
            section .card aria-label="About the account" {
                dl .facts {
                    div { dt { "User name" } dd { (account.username) } }
                    div { dt { "Created" } dd { (moment(account.created_at)) } }
                }
            }
            section .card {
                h2 { "Change password" }
                form .slim method="post" action=(visit.link(Route::AccountPage)) {
                    (password_change(&account.username, Some(visit.snapshot.config.auth.password.min_length)))
                }
            }
        } @else {
            section .card { p { "You are signed in with a token, which has no account." } }
        }
    };
    page(visit, Frame::Tab(Route::AccountPage), "Account", content)
}
