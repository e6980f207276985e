//! The gate's own JSON routes, and what every way in has in common.

pub mod operations;
pub mod redirect;
mod reply;
pub mod session;
pub mod verify;
mod visit;

use axum::Router;
use axum::routing::{get, post};

pub use self::reply::{Problem, redirect_to, refusal_reply, with_cookie};
pub use self::visit::{Form, JsonBody, Visit, blocking, query_value};
use crate::gate::Route;

/// What each route needs is settled before it is reached, by [`Route::need`].
pub fn routes() -> Router {
    Router::new()
        .route(Route::Healthz.path(), get(operations::healthz))
        .route(Route::Readyz.path(), get(operations::readyz))
        .route(Route::Metrics.path(), get(operations::metrics))
        .route(Route::Status.path(), get(operations::status))
        .route(Route::Reload.path(), post(operations::reload))
        .route(Route::Whoami.path(), get(session::whoami))
        .route(Route::Session.path(), post(session::create).delete(session::delete))
}
