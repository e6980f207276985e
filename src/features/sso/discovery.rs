//! What the provider publishes about itself: its endpoints and its signing keys.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::Request;
use openidconnect::core::{CoreClient, CoreClientAuthMethod};
use openidconnect::{
    AuthType, ClientId, ClientSecret, EndpointMaybeSet as MaybeSet, EndpointNotSet as NotSet,
    EndpointSet as Set, LogoutRequest, PostLogoutRedirectUrl,
};
use serde_json::Value;

use super::provider::{Answer, Discovered, Keys, OidcError, Provider};

/// Also how long a key that the provider has withdrawn is still trusted.
const CACHE_TIME: Duration = Duration::from_secs(600);

type Client = CoreClient<Set, NotSet, NotSet, NotSet, MaybeSet, MaybeSet>;

#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    Cached,
    /// Fetched since this call began. Callers that wait together share one fetch.
    Latest,
}

impl Provider {
    /// Where a browser goes to sign out at the provider too, if it has such a page.
    pub async fn logout_url(&self, return_to: String) -> Option<String> {
        let discovered = self.discover(Freshness::Latest).await.ok()?;
        let request = LogoutRequest::from(discovered.additional_metadata().end_session_endpoint.clone()?)
            .set_client_id(ClientId::new(self.config.client_id.clone()))
            .set_post_logout_redirect_uri(PostLogoutRedirectUrl::new(return_to).ok()?);
        Some(request.http_get_url().into())
    }

    pub(super) async fn discover(&self, freshness: Freshness) -> Answer<Arc<Discovered>> {
        let asked = Instant::now();
        let mut cache = self.discovered.lock().await;
        let serves = |(at, result): &&(Instant, Result<_, _>)| {
            *at > asked || (freshness == Freshness::Cached && result.is_ok() && at.elapsed() < CACHE_TIME)
        };
        if let Some((_, result)) = cache.as_ref().filter(serves) {
            return result.clone();
        }
        let result = self.fetch_metadata().await.map(Arc::new);
        cache.insert((Instant::now(), result)).1.clone()
    }

    pub(super) async fn keys(&self, discovered: &Discovered, freshness: Freshness) -> Answer<Keys> {
        let mut cache = self.keys.lock().await;
        if let Some((_, keys)) =
            cache.as_ref().filter(|(at, _)| freshness == Freshness::Cached && at.elapsed() < CACHE_TIME)
        {
            return Ok(keys.clone());
        }
        let keys = serde_json::from_value(self.fetch_document(discovered.jwks_uri()).await?);
        let keys: Keys = keys.map_err(|error| {
            OidcError::Misconfigured(format!("The provider's signing keys cannot be read: {error}."))
        })?;
        Ok(cache.insert((Instant::now(), keys)).1.clone())
    }

    pub(super) fn client(&self, discovered: Discovered) -> Client {
        let methods = discovered.token_endpoint_auth_methods_supported();
        let takes_basic =
            methods.is_none_or(|methods| methods.contains(&CoreClientAuthMethod::ClientSecretBasic));
        let secret = self.config.client_secret.as_ref().map(|secret| ClientSecret::new(secret.to_string()));
        CoreClient::from_provider_metadata(discovered, ClientId::new(self.config.client_id.clone()), secret)
            .set_auth_type(if takes_basic { AuthType::BasicAuth } else { AuthType::RequestBody })
    }

    async fn fetch_metadata(&self) -> Answer<Discovered> {
        let issuer = &self.config.issuer;
        let document = self
            .fetch_document(&format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/')))
            .await?;
        if document["issuer"] != *issuer {
            return Err(OidcError::Misconfigured(format!(
                "The issuer does not match: the config says \"{issuer}\", but the provider calls itself {}. They must agree letter for letter.",
                document["issuer"]
            )));
        }
        serde_json::from_value(document).map_err(|error| {
            OidcError::Misconfigured(format!("The provider's discovery document cannot be read: {error}."))
        })
    }

    async fn fetch_document(&self, url: &str) -> Answer<Value> {
        match self.call(Request::get(url), Vec::new()).await? {
            (200, document) if document.is_object() => Ok(document),
            (status @ 500.., _) => Err(OidcError::Unreachable(format!("it answers {status}"))),
            (status, _) => Err(OidcError::Misconfigured(format!(
                "{url} answers {status}, not with a JSON document. Check auth.oidc.issuer."
            ))),
        }
    }
}
