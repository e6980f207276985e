//! An OAuth 2.1 authorization server for MCP clients. The gate is its only resource server.

pub mod authorize;
mod clients;
mod metadata;
mod register;
mod token;

use std::borrow::Cow;

use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post};
use axum::{Json, Router};
use http::header::{ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_ORIGIN, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use serde_json::json;

use crate::api::Visit;
use crate::config::{BaseUrl, OauthConfig};
use crate::decision::Route;
use crate::policy::Role;
use crate::reply::Problem;

/// The routes that programs call. `/oauth/authorize` is a page.
pub fn routes() -> Router {
    Router::new()
        .route(Route::ResourceMetadata.path(), from_any_site(get(metadata::resource)))
        .route(Route::ServerMetadata.path(), from_any_site(get(metadata::server)))
        .route(Route::OauthRegister.path(), from_any_site(post(register::register)))
        .route(Route::OauthToken.path(), from_any_site(post(token::issue)))
        .route(Route::OauthRevoke.path(), from_any_site(post(token::revoke)))
}

/// An error in OAuth's own terms.
pub struct OauthError {
    status: StatusCode,
    code: &'static str,
    description: Cow<'static, str>,
}

impl OauthError {
    fn new(code: &'static str, description: impl Into<Cow<'static, str>>) -> Self {
        let status =
            if code == "invalid_client" { StatusCode::UNAUTHORIZED } else { StatusCode::BAD_REQUEST };
        Self { status, code, description: description.into() }
    }
}

impl From<Problem> for OauthError {
    fn from(problem: Problem) -> Self {
        let code =
            if problem.status.is_server_error() { "temporarily_unavailable" } else { "invalid_request" };
        Self { status: problem.status, code, description: problem.message }
    }
}

impl IntoResponse for OauthError {
    fn into_response(self) -> Response {
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(WWW_AUTHENTICATE, r#"Basic realm="tokengate""#)]);
        (self.status, challenge, Json(json!({ "error": self.code, "error_description": self.description })))
            .into_response()
    }
}

/// A query or a form. An empty value counts as absent, and a repeated name is an error.
pub struct Parameters(Vec<(String, String)>);

impl Parameters {
    pub fn parse(encoded: &[u8]) -> Self {
        Self(form_urlencoded::parse(encoded).into_owned().filter(|(_, value)| !value.is_empty()).collect())
    }

    fn get(&self, name: &str) -> Result<Option<&str>, OauthError> {
        let mut values = self.0.iter().filter(|(key, _)| key == name).map(|(_, value)| value.as_str());
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => Err(OauthError::new("invalid_request", format!("{name} is given more than once."))),
        }
    }

    fn require(&self, name: &str) -> Result<&str, OauthError> {
        self.get(name)?.ok_or_else(|| OauthError::new("invalid_request", format!("{name} is missing.")))
    }

    /// The role that `scope` asks for, at most `limit`; all of that if it asks for none.
    pub fn scope(&self, limit: Role) -> Result<Role, OauthError> {
        // Refresh tokens are given anyway.
        let names = self
            .get("scope")?
            .unwrap_or_default()
            .split_whitespace()
            .filter(|&name| name != "offline_access");
        let roles: Option<Vec<Role>> = names
            .map(|name| [Role::Read, Role::Write].into_iter().find(|role| role.as_str() == name))
            .collect();
        let roles =
            roles.ok_or_else(|| OauthError::new("invalid_scope", "The scopes are read and write."))?;
        let asked = roles.into_iter().max().unwrap_or(limit);
        if asked > limit {
            return Err(OauthError::new(
                "invalid_scope",
                "That is more than the person who consents may do.",
            ));
        }
        Ok(asked)
    }

    /// `resource` in its usual spelling.
    pub fn resource(&self, oauth: &OauthConfig) -> Result<Option<String>, OauthError> {
        let canonical = |resource: &str| {
            crate::decision::grants::resource_paths(oauth, resource)?;
            BaseUrl::split(resource)
                .map(|(site, path)| format!("{}{}", site.origin(), path.trim_end_matches('/')))
        };
        let unknown = || {
            OauthError::new(
                "invalid_target",
                format!("The resource must be a plain URL under {}.", oauth.issuer),
            )
        };
        self.get("resource")?.map(|resource| canonical(resource).ok_or_else(unknown)).transpose()
    }
}

fn settings(visit: &Visit) -> Result<&OauthConfig, Problem> {
    visit.snapshot.config.auth.oauth.as_ref().ok_or_else(Problem::internal)
}

/// For clients that run in a browser. These routes never look at the cookie, so no site gains anything by it.
fn from_any_site(route: MethodRouter) -> MethodRouter {
    route.options(async || StatusCode::NO_CONTENT).layer(axum::middleware::map_response(
        async |mut response: Response| {
            response.headers_mut().insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
            response
                .headers_mut()
                .insert(ACCESS_CONTROL_ALLOW_HEADERS, HeaderValue::from_static("authorization, *"));
            response
        },
    ))
}
