//! The dashboard's overview.

use axum::response::Response;
use http::StatusCode;
use maud::{Markup, html};

use super::{operations, services};
use crate::policy::Need;
use crate::reply::{DASHBOARD, ICON, STYLESHEET, TOKENS_PAGE, redirect_to};
use crate::site::{
    Figures, Frame, LOGO, Route, STYLE, Survey, Visit, asset, chart, error_notice, grouped, moment,
    open_notice, page, table,
};

const RELOAD_BUTTON: &str = "/auth/reload";
const MOST_BUSY: usize = 8;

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
    let survey = visit.is_admin().then(|| Survey::of(&visit.gate));
    let services = services::card(visit, survey.as_ref()).await;
    let content = html! {
        div .heading {
            h1 { "Overview" }
            @if visit.is_admin() {
                form method="post" action=(visit.link(RELOAD_BUTTON)) { button { "Reload config" } }
            }
        }
        @if let Some(news) = news { p .notice role="status" { (news) } }
        @if visit.snapshot.open { (open_notice()) }
        @if let Some(survey) = &survey {
            (status(visit)) (chart(&visit.gate.ledger().last_hour_of_all())) (services)
            (busiest_tokens(visit, survey)) (recent_events(visit))
        } @else if let Some(caller) = &visit.caller {
            (services)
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
                div { dt { "Tokens" } dd { (grouped(snapshot.token_count() as u64)) } }
                div { dt { "Source" } dd { (snapshot.source()) } }
                @for name in snapshot.config.certified_names() {
                    div {
                        dt { (name) }
                        @match snapshot.stored.certificates.get(name).and_then(|known| known.issued.as_ref()) {
                            Some(issued) => dd { "certificate ends " (moment(issued.expires_at)) },
                            None => dd { span .tag.bad { "no certificate" } },
                        }
                    }
                }
                div {
                    dt { "Last reload" }
                    dd { (moment(last_reload.at)) @if last_reload.error.is_some() { " " span .tag.bad { "refused" } } }
                }
            }
        }
    }
}

fn busiest_tokens(visit: &Visit, survey: &Survey<'_>) -> Markup {
    let mut busy: Vec<_> =
        visit.snapshot.tokens().filter_map(|entry| Some((survey.rank(entry)?, entry))).collect();
    busy.sort_by_key(|&(rank, _)| rank);
    let rows = html! {
        @for (_, entry) in busy.iter().take(MOST_BUSY) {
            tr {
                td .name { a href={ (visit.link(TOKENS_PAGE)) "?id=" (entry.hash.id()) } { (entry.label) } }
                (survey.token(entry).cells())
            }
        }
    };
    html! {
        @if !busy.is_empty() {
            section .card {
                div .heading { h2 { "Busiest tokens" } a href=(visit.link(TOKENS_PAGE)) { "All tokens" } }
                (table("Busiest tokens", &[&["Name"][..], &Figures::COLUMNS].concat(), rows))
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
                td .tight {
                    (event.event.replace('_', " "))
                    @if event.count > 1 { " " span .tag { (grouped(event.count)) " times" } }
                }
                td .name data-label="Who" { (event.who.as_deref().unwrap_or("–")) }
                td .tight data-label="From" { @if let Some(address) = event.address { (address) } @else { "–" } }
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
