//! The two documents by which a client finds its way: RFC 9728 and RFC 8414.

use axum::Json;
use serde_json::{Value, json};

use super::settings;
use crate::api::Visit;
use crate::decision::Route;
use crate::decision::grants::resource_paths;
use crate::reply::Problem;

const SCOPES: [&str; 2] = ["read", "write"];
pub const AUTH_METHODS: [&str; 3] = ["none", "client_secret_basic", "client_secret_post"];
pub const GRANT_TYPES: [&str; 2] = ["authorization_code", "refresh_token"];

pub async fn resource(visit: Visit) -> Result<Json<Value>, Problem> {
    let oauth = settings(&visit)?;
    let resource = match visit.path.split_once(Route::ResourceMetadata.path()) {
        Some((_, path)) if !path.is_empty() => format!("{}{path}", oauth.issuer.origin()),
        _ => oauth.issuer.to_string(),
    };
    resource_paths(oauth, &resource)
        .ok_or_else(|| Problem::not_found("That is not a resource of this gate."))?;
    Ok(Json(json!({
        "resource": resource,
        "authorization_servers": [oauth.issuer.to_string()],
        "scopes_supported": SCOPES,
        "bearer_methods_supported": ["header"],
    })))
}

pub async fn server(visit: Visit) -> Result<Json<Value>, Problem> {
    let oauth = settings(&visit)?;
    let url = |route: Route| format!("{}{}", oauth.issuer.origin(), visit.link(route));
    let mut document = json!({
        "issuer": oauth.issuer.to_string(),
        "authorization_endpoint": url(Route::OauthAuthorize),
        "token_endpoint": url(Route::OauthToken),
        "revocation_endpoint": url(Route::OauthRevoke),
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
        document["registration_endpoint"] = url(Route::OauthRegister).into();
    }
    Ok(Json(document))
}
