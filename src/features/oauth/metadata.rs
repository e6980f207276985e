//! The two documents by which a client finds its way: RFC 9728 and RFC 8414.

use axum::Json;
use axum::response::Response;
use http::HeaderValue;
use http::header::WWW_AUTHENTICATE;
use serde_json::{Value, json};

use super::credential::resource_paths;
use super::protocol::{AUTHORIZE, REGISTER, REVOKE, TOKEN, scopes_of, settings};
use crate::config::Config;
use crate::decision::{Refused, Target};
use crate::policy::{Need, PathPrefix, Role};
use crate::reply::Problem;
use crate::site::Visit;

pub const RESOURCE_METADATA: &str = "/.well-known/oauth-protected-resource";

const SCOPES: [&str; 2] = ["read", "write"];
pub const AUTH_METHODS: [&str; 3] = ["none", "client_secret_basic", "client_secret_post"];
pub const GRANT_TYPES: [&str; 2] = ["authorization_code", "refresh_token"];

pub async fn resource(visit: Visit) -> Result<Json<Value>, Problem> {
    let oauth = settings(&visit)?;
    let resource =
        if visit.rest.is_empty() { oauth.issuer.to_string() } else { oauth.issuer.origin() + &visit.rest };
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
    let url = |route: &str| format!("{}{}", oauth.issuer.origin(), visit.link(route));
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

/// Has a refusal's challenge tell a client where to get a token for `path`, and with what scope.
pub fn point_to_it(response: &mut Response, refused: &Refused, config: &Config, path: &str) {
    let (Some(challenge), Some(oauth), Target::Service) =
        (response.headers_mut().get_mut(WWW_AUTHENTICATE), &config.features.oauth, refused.question.target)
    else {
        return;
    };
    // A path that cannot name a resource, or be quoted, gets the whole site's document.
    let is_plain =
        !path.contains(['"', '\\']) && path.is_ascii() && path != "/" && PathPrefix::parse(path).is_ok();
    let path = if is_plain { path } else { &oauth.issuer.path };
    let url = format!("{}{RESOURCE_METADATA}{path}", oauth.issuer.origin());
    let scope = scopes_of(if refused.need == Need::READ { Role::Read } else { Role::Write });
    let more = format!(r#", resource_metadata="{url}", scope="{scope}""#);
    if let Ok(longer) = HeaderValue::from_bytes(&[challenge.as_bytes(), more.as_bytes()].concat()) {
        *challenge = longer;
    }
}
