//! What every page has in common.

use axum::response::{Html, IntoResponse, Response};
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_FRAME_OPTIONS};
use maud::{DOCTYPE, Markup, html};

use super::Visit;
use crate::reply::{DASHBOARD, ICON, LOGOUT, Problem, STYLESHEET};
use crate::time::{format_time, now, relative};

pub const STYLE: &str = include_str!("style.css");
pub const LOGO: &str = include_str!("icon.svg");

/// There is no `form-action`: Chrome applies it to every redirect after a form, and where sign-in leads back to,
/// the protected service may well redirect elsewhere.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; base-uri 'none'; frame-ancestors 'none'";

#[derive(Clone, Copy, PartialEq)]
pub enum Frame {
    /// One small card, for signing in and out.
    Dialog,
    /// A page of the dashboard.
    Tab(&'static str),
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
                link rel="icon" href=(visit.link(ICON));
                link rel="stylesheet" href=(visit.link(STYLESHEET));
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

/// A card that says what went wrong, with the problem's status.
pub fn problem_page(
    visit: &Visit,
    title: &str,
    problem: &Problem,
    (way_on, target): (&str, String),
) -> Response {
    let content = html! { section .card { h1 { (title) } (error_notice(&problem.message)) a .button.wide href=(target) { (way_on) } } };
    problem.with_body(page(visit, Frame::Dialog, title, content))
}

/// `3 min ago`, with the exact time on hover.
pub fn moment(time: u64) -> Markup {
    let exact = format_time(time);
    html! { time datetime=(exact) title=(exact.replace('T', " ").replace('Z', " UTC")) { (relative(time, now())) } }
}

/// A table that scrolls by itself if it must. On a phone each row wraps, and cells show their `data-label`.
pub fn table(label: &str, columns: &[&str], rows: Markup) -> Markup {
    html! {
        div .scroller role="region" aria-label=(label) tabindex="0" {
            table {
                thead { tr { @for column in columns { th scope="col" { (column) } } } }
                tbody { (rows) }
            }
        }
    }
}

fn top_bar(visit: &Visit, frame: Frame) -> Markup {
    html! {
        header { div .bar {
            a .brand href=(visit.link(DASHBOARD)) {
                img src=(visit.link(ICON)) alt="" width="26" height="26";
                "tokengate"
            }
            @if let Frame::Tab(current) = frame {
                nav aria-label="Dashboard" {
                    @for (route, name) in tabs(visit) {
                        a href=(visit.link(route)) aria-current=[(route == current).then_some("page")] { (name) }
                    }
                }
                @if let Some(caller) = &visit.caller {
                    form .who method="post" action=(visit.link(LOGOUT)) {
                        span .name { (caller.known_as()) }
                        span .tag { (caller.role()) }
                        button { "Log out" }
                    }
                } @else if !visit.snapshot.open {
                    div .who { a .button.primary href=(visit.login_link(DASHBOARD)) { "Sign in" } }
                }
            }
        } }
    }
}

fn tabs(visit: &Visit) -> impl Iterator<Item = (&'static str, &'static str)> {
    visit.routes.iter().filter(|route| (route.is_on)(&visit.snapshot.config)).filter_map(|route| {
        let (name, is_shown) = route.tab?;
        is_shown(&visit.snapshot, visit.caller.as_ref()).then_some((route.path, name))
    })
}

pub fn asset(content_type: &'static str, text: &'static str) -> Response {
    ([(CONTENT_TYPE, content_type), (CACHE_CONTROL, "max-age=600")], text).into_response()
}
