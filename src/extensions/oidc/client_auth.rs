//! Calls to the provider that the gate makes under its client id and secret.

use std::sync::atomic::Ordering;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::Request;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use serde_json::Value;

use super::provider::{OidcResult, Provider, ProviderMetadata};

pub const FORM: &str = "application/x-www-form-urlencoded";

impl Provider {
    /// A provider lists the ways that it knows to send a secret, not the one that this client is registered for.
    pub(super) async fn post(
        &self,
        metadata: &ProviderMetadata,
        endpoint: &str,
        form: &[(&str, &str)],
    ) -> OidcResult<(u16, Value)> {
        let url = metadata.endpoint(endpoint)?;
        let lists_basic =
            metadata.supports("token_endpoint_auth_methods", "client_secret_basic") != Some(false);
        let swaps = self.swaps_client_auth.load(Ordering::Relaxed);
        let first = self.post_with(url, form, lists_basic != swaps).await?;
        if !refuses_the_client(&first) || self.config.client_secret.is_none() {
            return Ok(first);
        }
        match self.post_with(url, form, lists_basic == swaps).await {
            Ok(second) if !refuses_the_client(&second) && second.0 < 500 => {
                self.swaps_client_auth.store(!swaps, Ordering::Relaxed);
                Ok(second)
            }
            _ => Ok(first),
        }
    }

    async fn post_with(&self, url: &str, form: &[(&str, &str)], as_basic: bool) -> OidcResult<(u16, Value)> {
        let (id, secret) = (
            self.config.client_id.as_str(),
            self.config.client_secret.as_ref().map(|secret| secret.as_str()),
        );
        let (mut request, mut form) = (Request::post(url).header(CONTENT_TYPE, FORM), form.to_vec());
        match secret {
            Some(secret) if as_basic => request = request.header(AUTHORIZATION, basic(id, secret)),
            Some(secret) => form.extend([("client_id", id), ("client_secret", secret)]),
            None => form.push(("client_id", id)),
        }
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish();
        self.call(request, body.into()).await
    }
}

pub fn refuses_the_client((status, body): &(u16, Value)) -> bool {
    matches!(body["error"].as_str(), Some("invalid_client" | "unauthorized_client"))
        || (*status == 401 && body["error"] != "invalid_grant")
}

/// RFC 6749 has both parts encoded first.
pub fn basic(id: &str, secret: &str) -> String {
    format!("Basic {}", STANDARD.encode(format!("{}:{}", encode(id), encode(secret))))
}

pub fn encode(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}
