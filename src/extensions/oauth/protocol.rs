//! OAuth's own forms: its paths, what it seals, its errors and its parameters.

use std::borrow::Cow;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::WWW_AUTHENTICATE;
use serde_json::json;

use super::resource::Resource;
use super::settings::OauthConfig;
use crate::config::Config;
use crate::credential::SealContext;
use crate::message::BaseUrl;
use crate::policy::Role;
use crate::response::ApiError;
use crate::web::RouteContext;

pub const AUTHORIZE: &str = "/oauth/authorize";
pub const TOKEN: &str = "/oauth/token";
pub const REGISTER: &str = "/oauth/register";
pub const REVOKE: &str = "/oauth/revoke";

pub const CLIENT_ID: SealContext = SealContext { prefix: "client_", info: "tokengate oauth client v1" };
// These start as tokens do, so that they are kept out of logs as tokens are.
pub const AUTHORIZATION_CODE: SealContext = SealContext { prefix: "tg_ac_", info: "tokengate oauth code v1" };
pub const REFRESH_TOKEN: SealContext =
    SealContext { prefix: "tg_rt_", info: "tokengate oauth refresh token v1" };

/// An error in OAuth's own terms.
pub struct OauthError {
    pub status: StatusCode,
    pub code: &'static str,
    pub description: Cow<'static, str>,
}

impl OauthError {
    pub fn new(code: &'static str, description: impl Into<Cow<'static, str>>) -> Self {
        let status =
            if code == "invalid_client" { StatusCode::UNAUTHORIZED } else { StatusCode::BAD_REQUEST };
        Self { status, code, description: description.into() }
    }
}

impl From<ApiError> for OauthError {
    fn from(problem: ApiError) -> Self {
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

    pub fn get(&self, name: &str) -> Result<Option<&str>, OauthError> {
        let mut values = self.0.iter().filter(|(key, _)| key == name).map(|(_, value)| value.as_str());
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => Err(OauthError::new("invalid_request", format!("{name} is given more than once."))),
        }
    }

    pub fn require(&self, name: &str) -> Result<&str, OauthError> {
        self.get(name)?.ok_or_else(|| OauthError::new("invalid_request", format!("{name} is missing.")))
    }

    /// The role that `scope` asks for, narrowed to `limit`. Clients add scopes that mean nothing here.
    pub fn scope(&self, limit: Role) -> Result<Option<Role>, OauthError> {
        let names = self.get("scope")?.unwrap_or_default().split([' ', ',']);
        Ok(names.filter_map(|name| Role::parse(name).ok()).max().map(|asked| asked.min(limit)))
    }

    /// `resource` in its usual spelling.
    pub fn resource(&self, config: &Config) -> Result<Option<String>, OauthError> {
        let oauth = config.extensions.get::<OauthConfig>().ok_or_else(ApiError::internal)?;
        let canonical = |resource: &str| {
            Resource::find(config, resource)?;
            BaseUrl::split(resource)
                .map(|(site, path)| format!("{}{}", site.origin(), path.trim_end_matches('/')))
        };
        let problem = format!("The resource must be a plain URL under {}, or a service's.", oauth.issuer);
        let unknown = || OauthError::new("invalid_target", problem);
        self.get("resource")?.map(|resource| canonical(resource).ok_or_else(unknown)).transpose()
    }
}

/// The scopes that amount to a role.
pub fn scopes_of(role: Role) -> &'static str {
    match role {
        Role::Read => "read",
        Role::Write => "read write",
        Role::Admin => "read write admin",
    }
}

pub fn settings(ctx: &RouteContext) -> Result<&OauthConfig, ApiError> {
    ctx.snapshot.config.extensions.get::<OauthConfig>().ok_or_else(ApiError::internal)
}
