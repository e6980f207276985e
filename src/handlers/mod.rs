//! The routes that every gate has. An extension's routes are in its own folder.

mod account;
mod dashboard;
mod login;
mod openapi;
mod operations;
mod services;
mod session;

use crate::policy::Requirement;
use crate::web::{ForwardAuthMode, Route};

/// All routes. Their order is that of the dashboard's tabs.
pub fn routes(of_extensions: Vec<Route>) -> Vec<Route> {
    let others = vec![
        Route::new("/api/auth/verify", Requirement::Public).verifies(
            ForwardAuthMode::Forwarded,
            "Authorize the request in X-Forwarded-Method and X-Forwarded-Uri",
        ),
        Route::new("/api/auth/verify-original", Requirement::Public).verifies(
            ForwardAuthMode::Original,
            "Authorize the request in X-Original-Method and X-Original-URL",
        ),
        Route::new("/api/auth/verify-path", Requirement::Public)
            .followed_by(|rest, _| rest.is_empty() || rest.starts_with('/'))
            .verifies(
                ForwardAuthMode::Path,
                "Authorize this call's method and the path that follows this one",
            ),
        openapi::route(),
    ];
    let lists = [
        others,
        operations::routes(),
        session::routes(),
        login::routes(),
        dashboard::routes(),
        of_extensions,
    ];
    lists.into_iter().flatten().chain(account::routes()).collect()
}
