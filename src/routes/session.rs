//! Signing in with a token, asking who one is, and signing out.

use axum::Json;
use axum::response::Response;
use http::Method;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::credential::Token;
use crate::decision::{Caller, Identified, Snapshot};
use crate::features::users::sign_out;
use crate::policy::{Need, Role};
use crate::reply::{Problem, WHOAMI, with_cookie};
use crate::site::{JsonBody, RoleName, Route, Visit, cookie_for, sign_in};

#[derive(Serialize, ToSchema)]
pub struct Whoami {
    authenticated: bool,
    mode: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<RoleName>, inline)]
    role: Option<Role>,
}

impl Whoami {
    fn new(snapshot: &Snapshot, caller: Option<&Caller>) -> Self {
        Self {
            authenticated: snapshot.open || caller.is_some(),
            mode: snapshot.mode(),
            label: caller.map(|caller| caller.name().to_owned()),
            role: caller.map(|caller| caller.role()),
        }
    }
}

#[derive(Deserialize, ToSchema)]
pub struct TokenSignIn {
    token: String,
}

pub fn routes() -> Vec<Route> {
    vec![
        Route::new(WHOAMI, Need::Nothing)
            .api(Method::GET, whoami, "Who the caller is")
            .answers::<Whoami>(200),
        Route::new("/api/v1/session", Need::Nothing)
            .api(Method::POST, create, "Sign in with a token")
            .takes::<TokenSignIn>()
            .answers::<Whoami>(200)
            .refuses(&[401, 429])
            .api(Method::DELETE, delete, "Sign out")
            .answers::<Whoami>(200)
            .refuses(&[503]),
    ]
}

pub async fn whoami(visit: Visit) -> Json<Whoami> {
    Json(Whoami::new(&visit.snapshot, visit.caller.as_ref()))
}

pub async fn create(visit: Visit, body: Result<JsonBody<TokenSignIn>, Problem>) -> Result<Response, Problem> {
    if visit.snapshot.open {
        return Ok(with_cookie(None, whoami(visit).await));
    }
    let Identified { caller, cookie } = sign_in_with_token(&visit, &Token::pasted(&body?.0.token)).await?;
    Ok(with_cookie(cookie, Json(Whoami::new(&visit.snapshot, Some(&caller)))))
}

pub async fn delete(visit: Visit) -> Response {
    let signed_out = Whoami { authenticated: false, ..Whoami::new(&visit.snapshot, None) };
    sign_out(&visit, Json(signed_out)).await
}

pub async fn sign_in_with_token(visit: &Visit, token: &Token) -> Result<Identified, Problem> {
    sign_in(visit, "token", async { cookie_for(&visit.snapshot, &visit.client(), token) }).await
}
