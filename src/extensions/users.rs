//! Where the features that have users are registered: on the sign-in page, and on the routes that they share.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::Method;
use maud::Markup;
use serde::Serialize;
use utoipa::ToSchema;

#[cfg(feature = "oidc")]
use super::oidc::{logout, pages as sso, profile_page};
use super::password::pages as password;
use crate::auth::Authenticated;
use crate::policy::{Requirement, TokenEntry};
use crate::response::ApiError;
use crate::web::{ACCOUNT_PAGE, Form, OkResponse, Route, RouteContext, UserInfo, sign_out_here};

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Me {
    /// Null for a visitor, and for a token, which is not a user.
    #[schema(inline)]
    user: Option<UserInfo>,
    setup_required: bool,
}

pub fn routes() -> [Route; 3] {
    let logout = async |ctx: RouteContext| sign_out(&ctx, Json(OkResponse::OK)).await;
    [
        Route::new("/api/auth/me", Requirement::Public)
            .api(Method::GET, me, "The signed-in user")
            .response::<Me>(200),
        Route::new("/api/auth/logout", Requirement::Public)
            .api(Method::POST, logout, "Sign out")
            .response::<OkResponse>(200)
            .errors(&[503]),
        Route::new(ACCOUNT_PAGE, Requirement::READ)
            .get(async |ctx: RouteContext| account_page(&ctx, None).await)
            .post(async |ctx: RouteContext, form: Form| account_page(&ctx, Some(&form)).await)
            .tab("Account", |_, caller| {
                caller.is_some_and(|caller| {
                    caller.session.is_some() && caller.downcast_ref::<TokenEntry>().is_none()
                })
            }),
    ]
    .map(|route| route.only_if(|config| config.features.has_users()))
}

async fn me(ctx: RouteContext) -> Json<Me> {
    let user = password::person(&ctx);
    #[cfg(feature = "oidc")]
    let user = user.or_else(|| sso::person(&ctx));
    Json(Me { user, setup_required: password::title(&ctx).is_some() })
}

async fn account_page(ctx: &RouteContext, posted: Option<&Form>) -> Response {
    #[cfg(feature = "oidc")]
    if sso::person(ctx).is_some() {
        return profile_page::respond(ctx, posted).await;
    }
    password::account_page(ctx, posted).await
}

pub fn sign_in_title(ctx: &RouteContext) -> Option<&'static str> {
    password::title(ctx)
}

/// What the sign-in page offers. `failed` is what was typed the last time.
pub fn sign_in_methods(ctx: &RouteContext, failed: Option<&Form>) -> Vec<Markup> {
    let mut methods = Vec::new();
    #[cfg(feature = "oidc")]
    methods.extend(sso::button(ctx));
    methods.extend(password::form(ctx, failed));
    methods
}

/// `None` unless the posted form is one of those.
pub async fn sign_in_by_form(ctx: &RouteContext, form: &Form) -> Option<Result<Authenticated, ApiError>> {
    password::attempt(ctx, form).await
}

/// `None` if the sign-in page is to be shown.
pub async fn sign_in_elsewhere(ctx: &RouteContext) -> Option<Result<Response, ApiError>> {
    #[cfg(feature = "oidc")]
    if sso::is_wanted(ctx) {
        return Some(match sso::interstitial(ctx) {
            Some(page) => Ok(page),
            None => super::oidc::flow::begin(ctx).await,
        });
    }
    None
}

/// Signs out here, and only then elsewhere, since that may take a while.
pub async fn sign_out(ctx: &RouteContext, reply: impl IntoResponse) -> Response {
    #[cfg(feature = "oidc")]
    if let Some(sign_in) = logout::sign_in_of(ctx) {
        return logout::finish(ctx, sign_in, sign_out_here(ctx, reply).await).await;
    }
    sign_out_here(ctx, reply).await
}
