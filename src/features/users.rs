//! Where the features that have users are registered: on the sign-in page, and on the routes that they share.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::Method;
use maud::Markup;
use serde::Serialize;
use utoipa::ToSchema;

use super::password::pages as password;
#[cfg(feature = "oidc")]
use super::sso::{logout, pages as sso, profile_page};
use crate::decision::Identified;
use crate::policy::{Need, TokenEntry};
use crate::reply::Problem;
use crate::site::{ACCOUNT_PAGE, Done, Form, Person, Route, Visit, sign_out_here};

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Me {
    /// Null for a visitor, and for a token, which is not a user.
    #[schema(inline)]
    user: Option<Person>,
    setup_required: bool,
}

pub fn routes() -> [Route; 3] {
    let logout = async |visit: Visit| sign_out(&visit, Json(Done::OK)).await;
    [
        Route::new("/api/auth/me", Need::Nothing)
            .api(Method::GET, me, "The signed-in user")
            .answers::<Me>(200),
        Route::new("/api/auth/logout", Need::Nothing)
            .api(Method::POST, logout, "Sign out")
            .answers::<Done>(200)
            .refuses(&[503]),
        Route::new(ACCOUNT_PAGE, Need::READ)
            .get(async |visit: Visit| account_page(&visit, None).await)
            .post(async |visit: Visit, form: Form| account_page(&visit, Some(&form)).await)
            .tab("Account", |_, caller| {
                caller.is_some_and(|caller| {
                    caller.session.is_some() && caller.of_kind::<TokenEntry>().is_none()
                })
            }),
    ]
    .map(|route| route.only_if(|config| config.features.has_users()))
}

async fn me(visit: Visit) -> Json<Me> {
    let user = password::person(&visit);
    #[cfg(feature = "oidc")]
    let user = user.or_else(|| sso::person(&visit));
    Json(Me { user, setup_required: password::title(&visit).is_some() })
}

async fn account_page(visit: &Visit, posted: Option<&Form>) -> Response {
    #[cfg(feature = "oidc")]
    if sso::person(visit).is_some() {
        return profile_page::respond(visit, posted).await;
    }
    password::account_page(visit, posted).await
}

pub fn sign_in_title(visit: &Visit) -> Option<&'static str> {
    password::title(visit)
}

/// What the sign-in page offers. `failed` is what was typed the last time.
pub fn sign_in_methods(visit: &Visit, failed: Option<&Form>) -> Vec<Markup> {
    let mut methods = Vec::new();
    #[cfg(feature = "oidc")]
    methods.extend(sso::button(visit));
    methods.extend(password::form(visit, failed));
    methods
}

/// `None` unless the posted form is one of those.
pub async fn sign_in_by_form(visit: &Visit, form: &Form) -> Option<Result<Identified, Problem>> {
    password::attempt(visit, form).await
}

/// `None` if the sign-in page is to be shown.
pub async fn sign_in_elsewhere(visit: &Visit) -> Option<Result<Response, Problem>> {
    #[cfg(feature = "oidc")]
    if sso::is_wanted(visit) {
        return Some(match sso::stopover(visit) {
            Some(page) => Ok(page),
            None => super::sso::flow::begin(visit).await,
        });
    }
    None
}

/// Signs out here, and only then elsewhere, since that may take a while.
pub async fn sign_out(visit: &Visit, reply: impl IntoResponse) -> Response {
    #[cfg(feature = "oidc")]
    if let Some(sign_in) = logout::sign_in_of(visit) {
        return logout::finish(visit, sign_in, sign_out_here(visit, reply).await).await;
    }
    sign_out_here(visit, reply).await
}
