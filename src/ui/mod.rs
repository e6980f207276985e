//! The pages. They are rendered here, work without JavaScript, and load nothing from elsewhere.

mod account;
#[cfg(feature = "oauth")]
mod apps;
mod chart;
#[cfg(feature = "oauth")]
mod consent;
mod dashboard;
mod forms;
mod layout;
mod login;
mod new_key;
#[cfg(feature = "oidc")]
mod profile;
#[cfg(feature = "oidc")]
mod sso;
mod tokens;

use axum::Router;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};

use crate::api::Visit;
use crate::decision::Route;
use crate::reply::redirect_to;

pub fn routes() -> Router {
    let router = Router::new();
    #[cfg(feature = "oidc")]
    let router = router.route(Route::Callback.path(), get(sso::callback));
    #[cfg(feature = "oauth")]
    let router = router
        .route(Route::OauthAuthorize.path(), get(consent::show).post(consent::submit))
        .route(Route::AppsPage.path(), get(apps::show).post(apps::revoke));
    router
        .route(Route::Login.path(), get(login::show).post(login::submit))
        .route(Route::Logout.path(), get(login::confirm_logout).post(login::logout))
        .route(
            Route::Home.path(),
            get(|visit: Visit| async move { redirect_to(StatusCode::FOUND, &visit.link(Route::Dashboard)) }),
        )
        .route(Route::Dashboard.path(), get(dashboard::show))
        .route(Route::ReloadButton.path(), post(dashboard::reload))
        .route(
            Route::Stylesheet.path(),
            get(|| async { asset("text/css; charset=utf-8", include_str!("style.css")) }),
        )
        .route(Route::TokensPage.path(), get(tokens::show).post(new_key::create))
        .route(Route::RevokePage.path(), get(tokens::confirm_revoke).post(tokens::revoke))
        .route(Route::AccountPage.path(), get(account::show).post(account::submit))
        .route(
            Route::Script.path(),
            get(|| async { asset("text/javascript; charset=utf-8", include_str!("copy.js")) }),
        )
        .route(Route::Icon.path(), get(|| async { asset("image/svg+xml", include_str!("icon.svg")) }))
}

fn asset(content_type: &'static str, text: &'static str) -> Response {
    ([(CONTENT_TYPE, content_type), (CACHE_CONTROL, "max-age=600")], text).into_response()
}
