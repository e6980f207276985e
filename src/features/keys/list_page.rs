//! The list of tokens, the busiest first.

use axum::response::Response;
use maud::{Markup, html};

use super::api::{self, Listed};
use super::standing::{Concern, expiry, last_use};
use super::{new_page, token_page};
use crate::config::count_tokens;
use crate::credential::TokenId;
use crate::reply::{Problem, TOKENS_PAGE, escape};
use crate::site::{Figures, Form, Frame, Survey, Visit, error_notice, grouped, open_notice, page, table};
use crate::time;

const ROWS_PER_PAGE: usize = 50;

pub async fn show(visit: Visit) -> Response {
    match visit.query("id") {
        Some(id) => token_page::show(&visit, &id, None),
        None => tokens_page(&visit, None),
    }
}

pub async fn submit(visit: Visit, form: Form) -> Response {
    if let Some(id) = visit.query("id") {
        return token_page::submit(&visit, &id, &form).await;
    }
    match async { api::mint(&visit, &new_page::read(&form)?).await }.await {
        Ok(minted) => new_page::minted_page(&visit, &minted),
        Err(problem) => problem.with_body(tokens_page(&visit, Some((&problem, &form)))),
    }
}

fn tokens_page(visit: &Visit, failure: Option<(&Problem, &Form)>) -> Response {
    let content = html! {
        div .heading {
            h1 { "Tokens" }
            @if !visit.snapshot.open && failure.is_none() { a .button.primary href="#new" { "New token" } }
        }
        @if let Some((problem, typed)) = failure {
            (error_notice(&problem.message))
            @if !visit.snapshot.open { (new_page::form(visit, Some(typed))) (listing(visit)) }
        } @else if visit.snapshot.open {
            (open_notice())
        } @else {
            @if visit.query("revoked").is_some() { p .notice role="status" { "The token is revoked." } }
            (listing(visit)) (new_page::form(visit, None))
        }
    };
    page(visit, Frame::Tab(TOKENS_PAGE), "Tokens", content)
}

fn listing(visit: &Visit) -> Markup {
    let (search, shown) = (visit.query("q").unwrap_or_default(), visit.query("show").unwrap_or_default());
    let (wanted, survey, now) = (search.trim().to_lowercase(), Survey::of(&visit.gate), time::now());
    let mut found = api::all(&visit.snapshot);
    found.retain(|(entry, record)| {
        wanted.is_empty()
            || entry.label.to_lowercase().contains(&wanted)
            || TokenId::parse(wanted.as_bytes()) == Some(entry.hash.id())
            || record.is_some_and(|record| record.prefix.to_lowercase().starts_with(&wanted))
    });
    let counts = Concern::ALL
        .map(|(concern, ..)| found.iter().filter(|&&key| concern.applies(visit, key, now)).count());
    let chosen = Concern::ALL.iter().find(|(_, value, _)| *value == shown).map(|&(concern, ..)| concern);
    found.retain(|&key| chosen.is_none_or(|concern| concern.applies(visit, key, now)));
    found.sort_by_cached_key(|(entry, _)| survey.rank(entry).ok_or(()));

    let pages = found.len().div_ceil(ROWS_PER_PAGE).max(1);
    let number = visit.query("page").and_then(|number| number.parse().ok()).unwrap_or(1).clamp(1, pages);
    let link = |shown: &str, number: usize| {
        format!("{}?q={}&show={}&page={number}", visit.link(TOKENS_PAGE), escape(&search), escape(shown))
    };
    let rows = html! {
        @for &key in found.iter().skip((number - 1) * ROWS_PER_PAGE).take(ROWS_PER_PAGE) { (row(visit, &survey, key)) }
    };
    html! {
        section .card {
            div .heading {
                h2 { (count_tokens(found.len())) @if !wanted.is_empty() || chosen.is_some() { " found" } }
                form .search role="search" {
                    input type="search" name="q" value=(search) placeholder="Name, prefix or id" aria-label="Name, prefix or id";
                    button { "Search" }
                }
            }
            @if chosen.is_some() || counts != [0; 3] {
                nav .actions.filters aria-label="Filters" {
                    a .button.small href=(link("", 1)) aria-current=[chosen.is_none().then_some("true")] { "All" }
                    @for ((concern, value, name), count) in Concern::ALL.into_iter().zip(counts).filter(|&(_, count)| count > 0) {
                        a .button.small href=(link(value, 1)) aria-current=[(chosen == Some(concern)).then_some("true")] {
                            (name) " " span .tag.warn { (grouped(count as u64)) }
                        }
                    }
                }
            }
            @if !found.is_empty() {
                (table("Tokens", &[&["Name"][..], &Figures::COLUMNS, &["Expires", "Last used"]].concat(), rows))
            }
            @if pages > 1 {
                nav .actions aria-label="Pages" {
                    @if number > 1 { a .button.small href=(link(&shown, number - 1)) { "Previous" } }
                    span .muted { "Page " (number) " of " (pages) }
                    @if number < pages { a .button.small href=(link(&shown, number + 1)) { "Next" } }
                }
            }
        }
    }
}

fn row(visit: &Visit, survey: &Survey<'_>, listed @ (entry, _): Listed<'_>) -> Markup {
    html! {
        tr {
            td .name {
                a href=(token_page::link(visit, entry.hash.id())) { (entry.label) }
                p .hint { (token_page::rights(entry)) }
            }
            (survey.token(entry).cells())
            td .tight data-label="Expires" { (expiry(visit, listed)) }
            td .tight data-label="Last used" { (last_use(visit, listed)) }
        }
    }
}
