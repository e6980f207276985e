//! Where the features' routes are registered, and their part in the way that every request takes.

use std::pin::Pin;
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;

use super::calls::Calls;
use crate::auth::{AccessRequest, ClientInfo, Denied, Peer, Permit, Snapshot};
use crate::message::{Head, Headers};
use crate::response::ApiError;
use crate::runtime::Runtime;
use crate::web::Route;

/// If it fails, the credential stays unconfirmed, and the decision treats it so.
pub type PreAuthFuture = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Their order is that of the dashboard's tabs.
pub fn all() -> Vec<Route> {
    let mut routes = super::keys::routes();
    #[cfg(feature = "oauth")]
    routes.extend(super::oauth::routes());
    routes.extend(super::password::routes());
    #[cfg(feature = "oidc")]
    routes.extend(super::oidc::routes());
    routes.extend(super::users::routes());
    routes
}

/// What must be waited for before a request with these headers is judged.
pub fn before_decision(
    runtime: &Runtime,
    snapshot: &Arc<Snapshot>,
    headers: &Headers,
    peer: Peer,
) -> Option<PreAuthFuture> {
    let update: Option<PreAuthFuture> = None;
    #[cfg(feature = "oidc")]
    let update =
        update.or_else(|| Some(Box::pin(super::workloads::verify::start(runtime, snapshot, headers, peer)?)));
    #[cfg(feature = "oidc")]
    let update = update.or_else(|| {
        let task = super::oidc::recheck::start(runtime, snapshot, headers, peer)?;
        Some(Box::pin(async { drop(task.await) }))
    });
    update
}

/// Whom a JWT names, or why nobody. This may wait for its issuer.
#[cfg(feature = "cli")]
pub fn caller_with_jwt(snapshot: &Snapshot, jwt: &[u8]) -> Result<crate::auth::Caller, String> {
    let found = Err("this build lacks the oidc feature".to_owned());
    #[cfg(feature = "oidc")]
    let found = found.or_else(|_: String| super::workloads::verify::caller_with(snapshot, jwt));
    found
}

/// For a request that is judged by its body.
pub async fn read_calls(head: &mut Head, body: Body) -> Result<(Calls, Body), ApiError> {
    super::mcp::inspect::read(head, body).await
}

pub fn amend_unreadable(response: &mut Response, problem: &ApiError) {
    super::mcp::inspect::as_json_rpc(response, problem, &serde_json::Value::Null);
}

/// The service's reply to such a request.
pub fn amend_reply(runtime: &Runtime, permit: &Arc<Permit>, headers: &mut Headers, body: Body) -> Body {
    super::mcp::listing::filter(runtime, permit, headers, body)
}

/// For a CORS preflight that the gate answers in the service's place.
pub fn answer_preflight(
    snapshot: &Snapshot,
    request: &AccessRequest,
    client: &ClientInfo<'_>,
) -> Option<Response> {
    let answer: Option<Response> = None;
    #[cfg(feature = "oauth")]
    let answer = answer.or_else(|| super::oauth::challenge::answer_preflight(snapshot, request, client));
    answer
}

/// `path` is the refused one, as the client knows it.
pub fn amend_refusal(response: &mut Response, denied: &Denied, client: &ClientInfo<'_>, path: &str) {
    super::mcp::inspect::amend_refusal(response, denied);
    #[cfg(feature = "oauth")]
    super::oauth::challenge::amend(response, denied, client, path);
}
