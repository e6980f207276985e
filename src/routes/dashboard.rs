//! The dashboard's overview.

use axum::response::Response;
use http::StatusCode;
use maud::{Markup, html};

use super::chart::chart;
use super::{operations, services};
use crate::policy::Need;
use crate::reply::{DASHBOARD, ICON, STYLESHEET, redirect_to};
use crate::site::{Frame, LOGO, Route, STYLE, Visit, asset, error_notice, moment, open_notice, page, table};

const RELOAD_BUTTON: &str = "/auth/reload";

pub fn routes() -> Vec<Route> {
    vec![
        // It shows a visitor no more than whoami does.
        Route::new(DASHBOARD, Need::Nothing).get(show).tab("Overview", |_, _| true),
        Route::new("/auth", Need::Nothing)
            .get(async |visit: Visit| redirect_to(StatusCode::FOUND, &visit.link(DASHBOARD))),
        Route::new(RELOAD_BUTTON, Need::ADMIN).post(reload),
        Route::new(STYLESHEET, Need::Nothing).get(async || asset("text/css; charset=utf-8", STYLE)),
        Route::new(ICON, Need::Nothing).get(async || asset("image/svg+xml", LOGO)),
    ]
}

pub async fn show(visit: Visit) -> Response {
    overview(&visit, None).await
}

pub async fn reload(mut visit: Visit) -> Response {
    let result = operations::reload_config(visit.clone()).await;
    visit.snapshot = visit.gate.snapshot();
    match result {
        Ok(reloaded) => overview(&visit, Some(&format!("Reloaded: {reloaded}."))).await,
        Err(problem) => problem.with_body(overview(&visit, None).await),
    }
}

async fn overview(visit: &Visit, news: Option<&str>) -> Response {
    let services = services::card(visit).await;
    let content = html! {
        div .heading {
            h1 { "Overview" }
            @if visit.is_admin() {
                form method="post" action=(visit.link(RELOAD_BUTTON)) { button { "Reload config" } }
            }
        }
        @if let Some(news) = news { p .notice role="status" { (news) } }
        @if visit.snapshot.open { (open_notice()) }
        (services)
        @if visit.is_admin() {
            (status(visit))
            (chart(&visit.gate.activity()))
            (recent_events(visit))
        } @else if let Some(caller) = &visit.caller {
            section .card {
                p { "You are signed in as " strong { (caller.known_as()) } ", with the " (caller.role()) " role." }
                p .muted { "The gate's status is shown to admins only." }
            }
        } @else {
            section .card { p { "This site is protected by tokengate. Sign in to see more." } }
        }
    };
    page(visit, Frame::Tab(DASHBOARD), "Overview", content)
}

fn status(visit: &Visit) -> Markup {
    let (snapshot, last_reload) = (&visit.snapshot, visit.gate.last_reload());
    html! {
        @if let Some(error) = &last_reload.error {
            (error_notice(&format!("The last reload was refused, and the config before it stays in force. {error}")))
        }
        @if let Some(error) = &snapshot.state_error { (error_notice(&error.to_string())) }
        @for warning in snapshot.warnings() { p .notice.warning { (warning) } }
        section .card aria-label="Status" {
            dl .facts {
                div { dt { "Mode" } dd { (snapshot.mode()) @if snapshot.is_locked() { " (locked)" } } }
                div { dt { "Tokens" } dd { (snapshot.token_count()) } }
                div { dt { "Source" } dd { (snapshot.source()) } }
                div {
                    dt { "Last reload" }
                    dd { (moment(last_reload.at)) @if last_reload.error.is_some() { " " span .tag.bad { "refused" } } }
                }
            }
        }
    }
}

fn recent_events(visit: &Visit) -> Markup {
    let events = visit.gate.audit().recent();
    let rows = html! {
        @for event in &events {
            tr {
                td .tight { (moment(event.at)) }
                td .tight { (event.event.replace('_', " ")) }
                td .name data-label="Who" { (event.actor.name.as_deref().unwrap_or("–")) }
                td .tight data-label="From" { @if let Some(address) = event.actor.address { (address) } @else { "–" } }
                td .prose { (event.what) }
            }
        }
    };
    html! {
        section .card {
            h2 { "Recent events" }
            @if events.is_empty() {
                p .muted { "Nothing has happened since the gate started." }
            } @else {
                (table("Recent events", &["Time", "Event", "Who", "From", "What"], rows))
            }
        }
    }
}
