//! What every page has in common.

use axum::response::{Html, IntoResponse, Response};
use http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_FRAME_OPTIONS};
use maud::{DOCTYPE, Markup, html};

use crate::api::Visit;
use crate::gate::Route;
use crate::time::format_time;

/// There is no `form-action`: Chrome applies it to every redirect after a form, and where sign-in leads back to,
/// the protected service may well redirect elsewhere.
const CONTENT_POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src 'self'; base-uri 'none'; frame-ancestors 'none'";

#[derive(Clone, Copy, PartialEq)]
pub enum Frame {
    /// One small card, for signing in and out.
    Dialog,
    /// A page of the dashboard.
    Tab(Route),
}

pub fn page(visit: &Visit, frame: Frame, title: &str, content: Markup) -> Response {
    let document = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="robots" content="noindex";
                title { (title) " · tokengate" }
                link rel="icon" href=(visit.link(Route::Icon));
                link rel="stylesheet" href=(visit.link(Route::Stylesheet));
            }
            body {
                (top_bar(visit, frame))
                main .narrow[frame == Frame::Dialog] { (content) }
            }
        }
    };
    let headers = [
        (CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (X_FRAME_OPTIONS, "DENY"),
        // Not `no-referrer`: browsers would then post our own forms with `Origin: null`.
        (REFERRER_POLICY, "same-origin"),
    ];
    (headers, Html(document.into_string())).into_response()
}

pub fn error_notice(message: &str) -> Markup {
    html! { p #problem .notice.error role="alert" { (message) } }
}

pub fn open_notice() -> Markup {
    html! {
        p .notice.warning {
            strong { "The gate is open." }
            " No credential is set up, so anyone who can reach it gets in. To close it, run "
            code { "tokengate auth add-token" } "."
        }
    }
}

/// `2030-01-31 12:00:00 UTC`
pub fn moment(time: u64) -> Markup {
    let exact = format_time(time);
    html! { time datetime=(exact) { (exact.replace('T', " ").replace('Z', " UTC")) } }
}

fn top_bar(visit: &Visit, frame: Frame) -> Markup {
    html! {
        header { div .bar {
            a .brand href=(visit.link(Route::Dashboard)) {
                img src=(visit.link(Route::Icon)) alt="" width="26" height="26";
                "tokengate"
            }
            @if let (Frame::Tab(_), Some(caller)) = (frame, &visit.caller) {
                form .who method="post" action=(visit.link(Route::Logout)) {
                    span .name { (caller.name()) }
                    span .tag { (caller.role()) }
                    button { "Log out" }
                }
            }
        } }
    }
}
