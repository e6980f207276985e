//! Where the features' routes are registered, and their part in the way that every request takes.

use std::sync::Arc;

use axum::response::Response;
use tokio::task::JoinHandle;

use crate::decision::{Client, Peer, Refused, Snapshot};
use crate::gate::Gate;
use crate::message::Headers;
use crate::site::Route;

/// Their order is that of the dashboard's tabs.
pub fn all() -> Vec<Route> {
    let mut routes = super::keys::routes();
    #[cfg(feature = "oauth")]
    routes.extend(super::oauth::routes());
    routes.extend(super::password::routes());
    #[cfg(feature = "oidc")]
    routes.extend(super::sso::routes());
    routes.extend(super::users::routes());
    routes
}

/// What must be waited for before a request with these headers is judged.
pub fn before_decision(
    gate: &Gate,
    snapshot: &Arc<Snapshot>,
    headers: &Headers,
    peer: Peer,
) -> Option<JoinHandle<()>> {
    let update: Option<JoinHandle<()>> = None;
    #[cfg(feature = "oidc")]
    let update = update.or_else(|| super::sso::recheck::start(gate, snapshot, headers, peer));
    update
}

/// `path` is the refused one, as the client knows it.
pub fn amend_refusal(response: &mut Response, refused: &Refused, client: &Client<'_>, path: &str) {
    #[cfg(feature = "oauth")]
    super::oauth::metadata::point_to_it(response, refused, client, path);
}
