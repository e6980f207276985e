//! Connected apps: one's own, or everybody's for an admin.

use axum::response::Response;
use maud::html;

use super::credential::grantor_of;
use crate::decision::Caller;
use crate::reply::{Problem, see_other};
use crate::site::{Form, Frame, Visit, moment, page, problem_page, table};
use crate::state::Grant;
use crate::time;

pub const APPS_PAGE: &str = "/auth/apps";

pub async fn show(visit: Visit) -> Response {
    let grants = visible(&visit);
    let rows = html! {
        @for (grant, grantor) in &grants {
            tr {
                td .name { bdi { (grant.client_name) } p .hint { (grant.redirect_host) } }
                td .name data-label="For" { (grantor.known_as()) }
                td .name data-label="On" { (grant.resource) }
                td data-label="May" { span .tag { (grant.scope) } }
                td .tight data-label="Connected" { (moment(grant.created_at)) }
                td {
                    form method="post" action=(visit.link(APPS_PAGE)) {
                        button .small.danger name="id" value=(grant.id) aria-label={ "Revoke " (grant.client_name) } { "Revoke" }
                    }
                }
            }
        }
    };
    let content = html! {
        h1 { "Connected apps" }
        @if visit.query("revoked").is_some() { p .notice role="status" { "The app's access is revoked." } }
        section .card {
            @if grants.is_empty() {
                p .muted { "No app is connected. Add this site's URL as a connector in an MCP client, and it will appear here." }
            } @else {
                (table("Apps", &["App", "For", "On", "May", "Connected", "Action"], rows))
            }
        }
    };
    page(&visit, Frame::Tab(APPS_PAGE), "Connected apps", content)
}

pub async fn revoke(visit: Visit, form: Form) -> Response {
    let back = visit.link(APPS_PAGE);
    match remove(&visit, form.text("id")).await {
        Ok(()) => see_other(&format!("{back}?revoked=1")),
        Err(problem) => problem_page(&visit, "Not revoked", &problem, ("Back to connected apps", back)),
    }
}

async fn remove(visit: &Visit, id: String) -> Result<(), Problem> {
    let found = visible(visit).into_iter().find(|(grant, _)| grant.id == id);
    let (grant, _) = found.ok_or_else(|| Problem::not_found("That app is not connected."))?;
    visit.change_state_as_caller(move |draft, latest| Ok(draft.remove_grant(&latest.stored, &id))).await?;
    visit.record("grant_revoked", &grant.to_string());
    Ok(())
}

/// The live grants that the visitor may see, newest first.
fn visible(visit: &Visit) -> Vec<(&Grant, Caller)> {
    let (own_id, now) = (visit.actor().id, time::now());
    let grants = visit.snapshot.stored.grants.oldest_first().rev().map(|grant| &**grant);
    let live = grants.filter_map(|grant| Some((grant, grantor_of(&visit.snapshot, grant, now)?)));
    live.filter(|(_, grantor)| visit.is_admin() || Some(grantor.id()) == own_id).collect()
}
