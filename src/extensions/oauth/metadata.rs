//! The OAuth discovery documents: protected resource metadata (RFC 9728) and authorization server metadata (RFC 8414).

use axum::Json;
use serde_json::{Value, json};

use super::protocol::{AUTHORIZE, REGISTER, REVOKE, TOKEN, settings};
use super::resource::Resource;
use super::settings::OauthConfig;
use crate::auth::{ClientInfo, Mount};
use crate::message::BaseUrl;
use crate::response::{ApiError, ApiResult};
use crate::web::RouteContext;

pub const RESOURCE_METADATA: &str = "/.well-known/oauth-protected-resource";

const SCOPES: [&str; 2] = ["read", "write"];
pub const AUTH_METHODS: [&str; 3] = ["none", "client_secret_basic", "client_secret_post"];
pub const GRANT_TYPES: [&str; 2] = ["authorization_code", "refresh_token"];

pub async fn resource(ctx: RouteContext) -> ApiResult<Json<Value>> {
    let oauth = settings(&ctx)?;
    let (origin, base) = resource_base(&ctx.client(), oauth);
    let resource = origin + if ctx.rest.is_empty() { base } else { &ctx.rest };
    Resource::find(&ctx.snapshot.config, &resource)
        .ok_or_else(|| ApiError::not_found("That is not a resource of this gate."))?;
    Ok(Json(json!({
        "resource": resource,
        "authorization_servers": [oauth.issuer.to_string()],
        "scopes_supported": SCOPES,
        "bearer_methods_supported": ["header"],
    })))
}

pub async fn server(ctx: RouteContext) -> ApiResult<Json<Value>> {
    let oauth = settings(&ctx)?;
    let url =
        |route: &str| format!("{}{}", oauth.issuer.origin(), Mount::home(&ctx.snapshot.config).link(route));
    let mut document = json!({
        "issuer": oauth.issuer.to_string(),
        "authorization_endpoint": url(AUTHORIZE),
        "token_endpoint": url(TOKEN),
        "revocation_endpoint": url(REVOKE),
        "scopes_supported": SCOPES,
        "response_types_supported": ["code"],
        "response_modes_supported": ["query"],
        "grant_types_supported": GRANT_TYPES,
        "code_challenge_methods_supported": ["S256"],
        "token_endpoint_auth_methods_supported": AUTH_METHODS,
        "revocation_endpoint_auth_methods_supported": AUTH_METHODS,
        "authorization_response_iss_parameter_supported": true,
        "client_id_metadata_document_supported": !oauth.client_metadata_hosts.is_empty(),
    });
    if oauth.dynamic_registration {
        document["registration_endpoint"] = url(REGISTER).into();
    }
    Ok(Json(document))
}

/// The origin and base path of the resources on the host that `client` addresses.
pub(super) fn resource_base<'a>(client: &ClientInfo<'_>, oauth: &'a OauthConfig) -> (String, &'a str) {
    let scheme = if oauth.issuer.https { "https" } else { "http" };
    let seen = client.host().and_then(|host| BaseUrl::parse(&format!("{scheme}://{host}")).ok());
    match seen.filter(|url| client.mount().is_service_origin && client.config.serves_host(url, None)) {
        Some(url) => (url.origin(), ""),
        None => (oauth.issuer.origin(), &oauth.issuer.path),
    }
}
