//! Client authentication at the provider's endpoints, with `client_secret_basic` or `client_secret_post`.

use std::sync::atomic::Ordering;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use form_urlencoded::{Serializer, byte_serialize};
use http::Request;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use serde_json::Value;

use super::provider::{JsonResult, Provider, ProviderMetadata};

/// The names and values of a form or a query.
pub type Pairs<'a> = [(&'a str, &'a str)];

impl Provider {
    /// Posts `form` as this client. A provider lists the authentication methods that it supports, but not the one that
    /// this client is registered for. So after a rejection the other method is tried, and remembered if it works.
    pub async fn post(&self, metadata: &ProviderMetadata, endpoint: &str, form: &Pairs<'_>) -> JsonResult {
        let url = metadata.endpoint(endpoint)?;
        let lists_basic =
            metadata.supports("token_endpoint_auth_methods", "client_secret_basic") != Some(false);
        let uses_fallback = self.uses_fallback_auth.load(Ordering::Relaxed);
        let first = self.post_with(url, form, lists_basic != uses_fallback).await?;
        if !is_client_rejected(&first) || self.config.client_secret.is_none() {
            return Ok(first);
        }
        match self.post_with(url, form, lists_basic == uses_fallback).await {
            Ok(second) if !is_client_rejected(&second) && second.0 < 500 => {
                self.uses_fallback_auth.store(!uses_fallback, Ordering::Relaxed);
                Ok(second)
            }
            _ => Ok(first),
        }
    }

    async fn post_with(&self, url: &str, form: &Pairs<'_>, as_basic: bool) -> JsonResult {
        let id = self.config.client_id.as_str();
        let (mut form, mut credentials) = (form.to_vec(), None);
        match self.config.client_secret.as_deref() {
            Some(secret) if as_basic => credentials = Some((id, secret.as_str())),
            Some(secret) => form.extend([("client_id", id), ("client_secret", secret.as_str())]),
            None => form.push(("client_id", id)),
        }
        self.post_form(url, &form, credentials).await
    }

    /// `basic` is a client id and secret to send as HTTP Basic credentials.
    pub async fn post_form(&self, url: &str, form: &Pairs<'_>, basic: Option<(&str, &str)>) -> JsonResult {
        let mut request = Request::post(url).header(CONTENT_TYPE, "application/x-www-form-urlencoded");
        if let Some((id, secret)) = basic {
            // RFC 6749, section 2.3.1: both parts are form-encoded first.
            let parts = [id, secret].map(|part| String::from_iter(byte_serialize(part.as_bytes())));
            request = request.header(AUTHORIZATION, format!("Basic {}", STANDARD.encode(parts.join(":"))));
        }
        let body = Serializer::new(String::new()).extend_pairs(form).finish();
        self.call(request, body.into()).await
    }
}

pub fn is_client_rejected((status, body): &(u16, Value)) -> bool {
    matches!(body["error"].as_str(), Some("invalid_client" | "unauthorized_client"))
        || (*status == 401 && body["error"] != "invalid_grant")
}
