//! The list of tokens, and revoking one.

use axum::response::Response;
use maud::{Markup, html};

use super::api::{self, Key, Listed, no_such_key};
use super::new_page::{self, TOKENS_PAGE};
use crate::config::count_tokens;
use crate::credential::TokenId;
use crate::reply::{Problem, escape, see_other};
use crate::site::{Form, Frame, Visit, error_notice, moment, open_notice, page, problem_page, table};
use crate::time;

pub const REVOKE_PAGE: &str = "/auth/tokens/revoke";

const ROWS_PER_PAGE: usize = 50;

pub async fn show(visit: Visit) -> Response {
    tokens_page(&visit, None)
}

pub async fn create(visit: Visit, form: Form) -> Response {
    match async { api::mint(&visit, &new_page::read(&form)?).await }.await {
        Ok(minted) => new_page::minted_page(&visit, &minted),
        Err(problem) => problem.with_body(tokens_page(&visit, Some((&problem, &form)))),
    }
}

pub async fn confirm_revoke(visit: Visit) -> Response {
    let id = visit.query("id").unwrap_or_default();
    let Some(key) = TokenId::parse(id.as_bytes()).and_then(|id| visit.snapshot.stored.keys.by_id(id)) else {
        return cannot_revoke(&visit, &no_such_key());
    };
    let content = html! {
        section .card {
            h1 { "Revoke this key?" }
            p { strong { (key.label) } " stops working at once, with its sign-ins and open streams. This cannot be undone." }
            form .actions method="post" {
                input type="hidden" name="id" value=(id);
                button .danger.primary { "Revoke key" }
                a .button href=(visit.link(TOKENS_PAGE)) { "Cancel" }
            }
        }
    };
    page(&visit, Frame::Dialog, "Revoke a key", content)
}

pub async fn revoke(visit: Visit, form: Form) -> Response {
    match api::revoke(&visit, &form.text("id")).await {
        Ok(()) => see_other(&format!("{}?revoked=1", visit.link(TOKENS_PAGE))),
        Err(problem) => cannot_revoke(&visit, &problem),
    }
}

fn tokens_page(visit: &Visit, failure: Option<(&Problem, &Form)>) -> Response {
    let content = html! {
        h1 { "Tokens" }
        @if let Some((problem, _)) = failure {
            (error_notice(&problem.message))
        } @else if visit.query("revoked").is_some() {
            p .notice role="status" { "The key is revoked." }
        }
        @if visit.snapshot.open {
            (open_notice())
        } @else {
            (new_page::form(visit, failure.map(|(_, form)| form)))
            (listing(visit))
        }
    };
    page(visit, Frame::Tab(TOKENS_PAGE), "Tokens", content)
}

fn cannot_revoke(visit: &Visit, problem: &Problem) -> Response {
    problem_page(visit, "Not revoked", problem, ("Back to tokens", visit.link(TOKENS_PAGE)))
}

fn listing(visit: &Visit) -> Markup {
    let search = visit.query("q").unwrap_or_default();
    let wanted = search.trim().to_lowercase();
    let mut found = api::all(&visit.snapshot);
    found.retain(|(entry, record)| {
        wanted.is_empty()
            || entry.label.to_lowercase().contains(&wanted)
            || TokenId::parse(wanted.as_bytes()) == Some(entry.hash.id())
            || record.is_some_and(|record| record.prefix.to_lowercase().starts_with(&wanted))
    });
    let pages = found.len().div_ceil(ROWS_PER_PAGE).max(1);
    let number = visit.query("page").and_then(|number| number.parse().ok()).unwrap_or(1).clamp(1, pages);
    let link = |number: usize| format!("{}?q={}&page={number}", visit.link(TOKENS_PAGE), escape(&search));
    let rows = html! { @for &key in found.iter().skip((number - 1) * ROWS_PER_PAGE).take(ROWS_PER_PAGE) { (row(visit, key)) } };
    html! {
        section .card {
            div .heading {
                h2 { (count_tokens(found.len())) @if !wanted.is_empty() { " found" } }
                form .search role="search" {
                    input type="search" name="q" value=(search) placeholder="Name, prefix or id" aria-label="Name, prefix or id";
                    button { "Search" }
                }
            }
            @if !found.is_empty() {
                (table("Tokens", &["Name", "Prefix", "Role", "Source", "Expires", "Last used", "Action"], rows))
            }
            @if pages > 1 {
                nav .actions aria-label="Pages" {
                    @if number > 1 { a .button.small href=(link(number - 1)) { "Previous" } }
                    span .muted { "Page " (number) " of " (pages) }
                    @if number < pages { a .button.small href=(link(number + 1)) { "Next" } }
                }
            }
            p .hint { "A token from the file, the environment or a flag is revoked by removing it there." }
        }
    }
}

fn row(visit: &Visit, listed @ (entry, record): Listed<'_>) -> Markup {
    let key = Key::new(&visit.snapshot, listed);
    html! {
        tr {
            td .name {
                (key.name)
                @if let Some(services) = &key.services { p .hint { "for " (services.join(", ")) } }
                @if let Some(paths) = &key.paths { p .hint { "only " (paths.join(", ")) } }
                @if let Some(tools) = &key.tools { p .hint { "tools " (tools.join(", ")) } }
                @if entry.in_url { p .hint { "works in a URL" } }
            }
            td .tight data-label="Prefix" { @if let Some(prefix) = &key.prefix { code { (prefix) "…" } } @else { "–" } }
            td data-label="Role" { span .tag { (key.role) } }
            td .tight data-label="Source" { (key.source) }
            td .tight data-label="Expires" {
                @match entry.expires_at {
                    Some(expiry) if entry.is_live(time::now()) => (moment(expiry)),
                    Some(_) => span .tag.bad { "expired" },
                    None => "never",
                }
            }
            td .tight data-label="Last used" { @if let Some(used) = entry.last_used() { (moment(used)) } @else { "–" } }
            td {
                @if record.is_some() {
                    a .button.small.danger href={ (visit.link(REVOKE_PAGE)) "?id=" (key.id) }
                        aria-label={ "Revoke " (key.name) } { "Revoke" }
                }
            }
        }
    }
}
