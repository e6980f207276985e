//! Finds and authenticates OAuth clients: configured, dynamically registered, or described by a client ID metadata
//! document.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::ACCEPT;
use http::{Request, StatusCode};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::protocol::{CLIENT_ID, OauthError, OauthResult, settings};
use super::settings::{OauthClient, OauthConfig};
use super::{Parameters, Redirect};
use crate::credential::{TokenHash, redact};
use crate::message::BaseUrl;
use crate::net::fetch;
use crate::policy::PathVariants;
use crate::response::{ApiError, ApiResult};
use crate::util::time;
use crate::web::RouteContext;

const MAX_DOCUMENT_SIZE: usize = 16 * 1024;
const MAX_NAME_LEN: usize = 80;

/// A dynamically registered client. The record is sealed into the client's id, so registration stores nothing.
#[derive(Serialize, Deserialize)]
pub struct Registration {
    pub name: String,
    pub redirect_uris: Vec<String>,
    pub secret_hash: Option<String>,
}

/// Where a client's name comes from, and so how far the name can be trusted.
#[derive(Clone, PartialEq)]
pub enum ClientTrust {
    Configured,
    /// Anyone may register under any name.
    Registered,
    PublishedBy(String),
}

/// Fetches metadata documents only from `client_metadata_hosts`, which prevents SSRF.
pub async fn find(ctx: &RouteContext, id: &str) -> ApiResult<(OauthClient, ClientTrust)> {
    let oauth = settings(ctx)?;
    if let Some(known) = find_locally(ctx, oauth, id) {
        return Ok(known);
    }
    let unknown = "This app is unknown here. Remove the connector from it and add it again, so that it registers; \
                   or list it in auth.oauth.clients.";
    let origin = document_origin(id).ok_or_else(|| ApiError::invalid(unknown))?;
    if !oauth.client_metadata_hosts.contains(&origin) {
        return Err(ApiError::invalid(format!(
            "This app describes itself at {0}, which the gate does not fetch from. To allow it, add \"{0}\" to auth.oauth.client_metadata_hosts.",
            origin.authority
        )));
    }
    let unusable =
        |reason: String| ApiError::invalid(format!("The app's metadata document cannot be used: {reason}."));
    let client = fetch_document(oauth, id).await.map_err(unusable)?;
    Ok((client, ClientTrust::PublishedBy(origin.authority.to_string())))
}

/// Authenticates the client at the token or revocation endpoint, and returns its id. A public client needs no secret.
pub fn authenticate(ctx: &RouteContext, form: &Parameters) -> OauthResult<String> {
    let oauth = settings(ctx)?;
    let denied = || OauthError::new("invalid_client", "The client is unknown, or its secret is wrong.");
    let (id, secret) = match (basic_credentials(ctx), form.get("client_id")?) {
        (Some((id, _)), Some(named)) if named != id => return Err(denied()),
        (Some((id, secret)), _) => (id, Some(secret)),
        (None, id) => (id.ok_or_else(denied)?.to_owned(), form.get("client_secret")?.map(String::from)),
    };
    let secret = secret.map(|secret| TokenHash::of(secret.as_bytes()));
    let is_authentic = match find_locally(ctx, oauth, &id) {
        Some((client, _)) => client.secret.is_none_or(|hash| secret == Some(hash)),
        // A client with a metadata document has no secret, and its code or token is bound to its id, so no fetch is
        // needed.
        None => document_origin(&id).is_some_and(|origin| oauth.client_metadata_hosts.contains(&origin)),
    };
    if is_authentic { Ok(id) } else { Err(denied()) }
}

/// `client_name`, truncated, and without control, zero-width or bidi characters that could spoof the text around it.
pub fn client_name(metadata: &Value) -> String {
    let is_visible = |c: &char| {
        !c.is_control()
            && !matches!(c, '\u{061c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{206f}')
    };
    let name = redact(metadata["client_name"].as_str().unwrap_or_default());
    let name: String = name.chars().filter(is_visible).take(MAX_NAME_LEN).collect();
    if name.trim().is_empty() { "An unnamed app".to_owned() } else { name.trim().to_owned() }
}

pub fn read_redirect_uris(metadata: &Value) -> Option<Vec<String>> {
    metadata["redirect_uris"].as_array()?.iter().map(|uri| uri.as_str().map(String::from)).collect()
}

fn find_locally(ctx: &RouteContext, oauth: &OauthConfig, id: &str) -> Option<(OauthClient, ClientTrust)> {
    if let Some(client) = oauth.clients.iter().find(|client| client.id == id) {
        return Some((client.clone(), ClientTrust::Configured));
    }
    let opened = ctx.snapshot.secrets().open_json(CLIENT_ID, id.as_bytes(), u64::MAX, time::now());
    let Registration { name, redirect_uris, secret_hash } = opened?;
    let secret = secret_hash.as_deref().map(TokenHash::parse).transpose().ok()?;
    Some((OauthClient { id: id.to_owned(), name, redirect_uris, secret }, ClientTrust::Registered))
}

/// The origin of `id`, if `id` is the URL of a metadata document.
fn document_origin(id: &str) -> Option<BaseUrl> {
    let Redirect::Web(origin, rest) = Redirect::parse(id).ok()? else { return None };
    let path = rest.split('?').next().filter(|path| path.len() > 1)?;
    PathVariants::of(path.as_bytes()).ok().map(|_| origin)
}

async fn fetch_document(oauth: &OauthConfig, id: &str) -> Result<OauthClient, String> {
    let request = Request::get(id).header(ACCEPT, "application/json").body(Vec::new());
    let request = request.map_err(|error| error.to_string())?;
    let response =
        fetch(request, oauth.tls.as_ref(), MAX_DOCUMENT_SIZE).await.map_err(|error| error.to_string())?;
    if response.status() != StatusCode::OK {
        return Err(format!("its URL answers {}", response.status().as_u16()));
    }
    let document: Value = serde_json::from_slice(response.body()).map_err(|_| "it is not JSON")?;
    if document["client_id"] != id {
        return Err("its client_id is not its own URL".to_owned());
    }
    let methods = document["token_endpoint_auth_methods_supported"].as_array();
    let supports_none = methods.is_some_and(|methods| methods.contains(&"none".into()));
    let method = document["token_endpoint_auth_method"].as_str();
    if method.is_some_and(|method| method != "none") && !supports_none {
        return Err("its token_endpoint_auth_method is not none, nor does it support that".to_owned());
    }
    let redirect_uris = read_redirect_uris(&document).ok_or("it has no redirect_uris")?;
    Ok(OauthClient { id: id.to_owned(), name: client_name(&document), redirect_uris, secret: None })
}

fn basic_credentials(ctx: &RouteContext) -> Option<(String, String)> {
    let header = ctx.headers.text("authorization")?;
    let (_, encoded) = header.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
    let decoded = STANDARD.decode(encoded.trim()).ok()?;
    let (id, secret) = str::from_utf8(&decoded).ok()?.rsplit_once(':')?;
    let unescape = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    Some((unescape(id), unescape(secret)))
}
