//! The endpoint for dynamic client registration (RFC 7591).

use axum::Json;
use axum::response::IntoResponse;
use http::StatusCode;
use serde_json::{Value, json};

use super::Redirect;
use super::clients::{Registration, client_name, read_redirect_uris};
use super::metadata::{AUTH_METHODS, GRANT_TYPES};
use super::protocol::{CLIENT_ID, OauthError, OauthResult, settings};
use crate::credential::Token;
use crate::response::{ApiError, ApiResult};
use crate::util::time;
use crate::web::{JsonBody, RouteContext};

/// The limit for all redirect URIs together. They are sealed into the client's id, which must fit in a URL.
const MAX_URI_BYTES: usize = 1500;

pub async fn register(ctx: RouteContext, body: ApiResult<JsonBody<Value>>) -> OauthResult<impl IntoResponse> {
    if !settings(&ctx)?.dynamic_registration {
        let message = "Registration is off; ask the operator to list this app in auth.oauth.clients, \
                       or to turn on auth.oauth.dynamic_registration.";
        return Err(ApiError::forbidden(message).into());
    }
    let JsonBody(metadata) =
        body.map_err(|error| OauthError { code: "invalid_client_metadata", ..error.into() })?;
    let bad_uri =
        |error: &str| OauthError::new("invalid_redirect_uri", format!("Check redirect_uris: {error}."));
    let redirect_uris = read_redirect_uris(&metadata).filter(|uris| !uris.is_empty());
    let redirect_uris = redirect_uris.ok_or_else(|| bad_uri("name at least one"))?;
    redirect_uris.iter().try_for_each(|uri| Redirect::parse(uri).map(drop)).map_err(bad_uri)?;
    if redirect_uris.iter().map(String::len).sum::<usize>() > MAX_URI_BYTES {
        return Err(bad_uri("their total length is limited to 1500 bytes"));
    }
    // RFC 7591 lets the server substitute a method that it supports.
    let method = metadata["token_endpoint_auth_method"].as_str();
    let method = method.filter(|method| AUTH_METHODS.contains(method)).unwrap_or("none");

    let (secret, now) = ((method != "none").then(Token::mint), time::now());
    let secret_hash = secret.as_ref().map(|secret| secret.hash().expose());
    let registration = Registration { name: client_name(&metadata), redirect_uris, secret_hash };
    let mut response = json!({
        "client_id": ctx.seal(CLIENT_ID, &registration)?,
        "client_id_issued_at": now,
        "client_name": registration.name,
        "redirect_uris": registration.redirect_uris,
        "token_endpoint_auth_method": method,
        "grant_types": GRANT_TYPES,
        "response_types": ["code"],
    });
    if let Some(secret) = secret {
        response["client_secret"] = secret.expose().into();
        response["client_secret_expires_at"] = 0.into();
    }
    Ok((StatusCode::CREATED, Json(response)))
}
