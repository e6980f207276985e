//! The dashboard page of one token: its usage, and the forms to limit, rotate and revoke it.

use axum::response::Response;
use maud::{Markup, html};

use super::api::{self, no_such_key};
use super::change::{self, KeyChange, Rotation};
use super::create_form::{form_limits, form_list, limit_fields, minted_page};
use super::status::{expiry, last_use};
use crate::credential::TokenId;
use crate::policy::{Permissions, Source, TokenEntry, to_strings};
use crate::response::{ApiError, TOKENS_PAGE, see_other};
use crate::web::{
    Form, Layout, RouteContext, UsageReport, chart, error_notice, error_page, page, relative_time,
};

pub const REVOKE_PAGE: &str = "/auth/tokens/revoke";
const GRACE_PERIODS: [(&str, &str); 4] =
    [("1h", "for an hour"), ("1d", "for a day"), ("7d", "for a week"), ("0s", "no longer")];

pub fn link(ctx: &RouteContext, id: TokenId) -> String {
    format!("{}?id={id}", ctx.link(TOKENS_PAGE))
}

/// A one-line summary, such as `read · for llm · only /api`.
pub fn describe_permissions(entry: &TokenEntry) -> String {
    let Permissions { role, services, paths, tools, networks, in_url, limits: _ } = &entry.permissions;
    let parts = [
        Some(role.to_string()),
        services.as_ref().map(|names| format!("for {}", names.join(", "))),
        to_strings(paths).map(|paths| format!("only {}", paths.join(", "))),
        tools.as_ref().map(|names| format!("tools {}", names.join(", "))),
        to_strings(networks).map(|names| format!("from {}", names.join(", "))),
        in_url.then(|| "works in a URL".to_owned()),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(" · ")
}

pub fn show(ctx: &RouteContext, id: &str, failure: Option<(&ApiError, &Form)>) -> Response {
    let id = TokenId::parse(id.as_bytes());
    let found = api::all(&ctx.snapshot).into_iter().find(|(entry, _)| Some(entry.hash.id()) == id);
    let Some(key @ (entry, record)) = found else {
        return key_error_page(ctx, "No such token", &no_such_key());
    };
    let usage = UsageReport::of(&ctx.runtime).token(entry);
    let content = html! {
        h1 { (entry.label) }
        @if let Some((error, _)) = failure { (error_notice(&error.message)) }
        @else if ctx.query("saved").is_some() { p .notice role="status" { "The limits are saved." } }
        section .card aria-label="Facts" {
            dl .facts {
                div { dt { "Rights" } dd { (describe_permissions(entry)) } }
                div { dt { "Open now" } dd { (usage.open_now()) } }
                div { dt { "Limits" } dd { (usage.meters()) } }
                div { dt { "Expires" } dd { (expiry(ctx, key)) } }
                div { dt { "Last used" } dd { (last_use(ctx, key)) } }
                div { dt { "Id" } dd { code { (entry.hash.id()) } } }
                @if let Some(record) = record {
                    div { dt { "Prefix" } dd { code { (record.prefix) "…" } } }
                    div { dt { "Created" } dd { (relative_time(record.created_at)) } }
                }
            }
        }
        (chart(&usage.hour))
        @if record.is_some() { (forms(ctx, entry, failure.map(|(_, form)| form))) } @else { (cli_instructions(ctx, entry)) }
    };
    page(ctx, Layout::Tab(TOKENS_PAGE), &entry.label, content)
}

pub async fn submit(ctx: &RouteContext, id: &str, form: &Form) -> Response {
    let done = async {
        if let Some(grace) = form.get("grace") {
            let minted = change::rotate(ctx, id, &Rotation { grace: Some(grace), expires_at: None }).await?;
            return Ok(minted_page(ctx, &minted));
        }
        let change =
            KeyChange { limits: Some(form_limits(form)?), networks: Some(form_list(form, "networks")) };
        let key = change::limit(ctx, id, &change).await?;
        Ok(see_other(&format!("{}?id={}&saved=1", ctx.link(TOKENS_PAGE), key.id)))
    };
    done.await.unwrap_or_else(|error: ApiError| error.with_body(show(ctx, id, Some((&error, form)))))
}

pub async fn confirm_revoke(ctx: RouteContext) -> Response {
    let id = ctx.query("id").unwrap_or_default();
    let Some(key) = TokenId::parse(id.as_bytes()).and_then(|id| ctx.snapshot.state.keys.get(&id)) else {
        return key_error_page(&ctx, "Not revoked", &no_such_key());
    };
    let content = html! {
        section .card {
            h1 { "Revoke this token?" }
            p { strong { (key.entry.label) } " stops working at once, with its sign-ins and open streams. This cannot be undone." }
            form .actions method="post" {
                input type="hidden" name="id" value=(id);
                button .danger.primary { "Revoke token" }
                a .button href=(link(&ctx, key.entry.hash.id())) { "Cancel" }
            }
        }
    };
    page(&ctx, Layout::Dialog, "Revoke a token", content)
}

pub async fn revoke(ctx: RouteContext, form: Form) -> Response {
    match api::revoke(&ctx, &form.text("id")).await {
        Ok(()) => see_other(&format!("{}?revoked=1", ctx.link(TOKENS_PAGE))),
        Err(error) => key_error_page(&ctx, "Not revoked", &error),
    }
}

fn key_error_page(ctx: &RouteContext, title: &str, error: &ApiError) -> Response {
    error_page(ctx, title, error, ("Back to tokens", ctx.link(TOKENS_PAGE)))
}

fn forms(ctx: &RouteContext, entry: &TokenEntry, failed: Option<&Form>) -> Markup {
    let current = |name: &str| match name {
        "rate" => entry.permissions.limits.rate.map(String::from),
        "concurrent" => entry.permissions.limits.concurrent.map(|max| max.to_string()),
        _ => to_strings(&entry.permissions.networks).map(|names| names.join(", ")),
    };
    let action = link(ctx, entry.hash.id());
    html! {
        section .card {
            h2 { "Limits" }
            form method="post" action=(action) {
                (limit_fields(&|name| failed.and_then(|form| form.get(name)).or_else(|| current(name))))
                button .primary { "Save limits" }
            }
        }
        section .card {
            h2 { "Rotate or revoke" }
            p { "Rotating makes a successor with the same rights, limits and lifetime." }
            form method="post" action=(action) {
                div .field.slim {
                    label for="grace" { "The old token keeps working" }
                    select #grace name="grace" { @for (value, text) in GRACE_PERIODS { option value=(value) { (text) } } }
                }
                div .actions {
                    button { "Rotate" }
                    a .button.danger href={ (ctx.link(REVOKE_PAGE)) "?id=" (entry.hash.id()) } { "Revoke" }
                }
            }
        }
    }
}

/// The gate never writes its config, so for a configured token the page only explains how to rotate or revoke it.
fn cli_instructions(ctx: &RouteContext, entry: &TokenEntry) -> Markup {
    let tokens = &ctx.snapshot.config.tokens;
    let file = if tokens.source == Some(Source::File) { ctx.runtime.config_file() } else { None };
    html! {
        section .card {
            h2 { "Rotate or revoke" }
            @if let Some(file) = file {
                p { "This token is set in the config file, where its limits are too. On the gate's machine:" }
                @for verb in ["rotate", "revoke"] {
                    div .snippet {
                        pre id=(verb) { "tokengate auth " (verb) "-token " (entry.hash.id()) " --config " (shell_quote(&file.to_string_lossy())) }
                    }
                }
            } @else {
                p { "This token is set in " code { (tokens.origin) } ". Remove it there, and restart the gate." }
            }
        }
    }
}

fn shell_quote(word: &str) -> String {
    let is_plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
