//! Fetches and caches the provider's discovery document and signing keys (JWKS).

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::Request;
use serde_json::Value;

use super::provider::{OidcError, OidcResult, Provider, ProviderMetadata};
use crate::credential::jwt::KeySet;
use crate::message::BaseUrl;

/// The cache lifetime, and so also how long a key that the provider has revoked is still trusted.
const CACHE_TTL: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    Cached,
    /// Fetched since this call began. Callers that wait together share one fetch.
    Latest,
}

impl ProviderMetadata {
    pub fn endpoint(&self, name: &str) -> OidcResult<&str> {
        let url = self.0[name].as_str().filter(|url| BaseUrl::split(url).is_some());
        let problem = || format!("The provider's discovery document has no usable {name}.");
        url.ok_or_else(|| OidcError::Misconfigured(problem()))
    }

    /// The URL of an endpoint with `parameters` appended, to redirect a browser to.
    pub fn page(&self, name: &str, parameters: &[(&str, &str)]) -> OidcResult<String> {
        let url = self.endpoint(name)?;
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish();
        Ok(format!("{url}{}{query}", if url.contains('?') { '&' } else { '?' }))
    }

    /// Whether `<list>_supported` includes `name`. `None` if the provider does not publish that list.
    pub fn supports(&self, list: &str, name: &str) -> Option<bool> {
        Some(self.0[format!("{list}_supported")].as_array()?.iter().any(|listed| listed == name))
    }
}

impl Provider {
    pub async fn discover(&self, freshness: Freshness) -> OidcResult<Arc<ProviderMetadata>> {
        let started = Instant::now();
        let mut cache = self.metadata.lock().await;
        let is_fresh = |(at, result): &&(Instant, Result<_, _>)| {
            *at > started || (freshness == Freshness::Cached && result.is_ok() && at.elapsed() < CACHE_TTL)
        };
        if let Some((_, result)) = cache.as_ref().filter(is_fresh) {
            return result.clone();
        }
        let result = self.fetch_metadata().await.map(Arc::new);
        cache.insert((Instant::now(), result)).1.clone()
    }

    pub async fn keys(&self, metadata: &ProviderMetadata, freshness: Freshness) -> OidcResult<Arc<KeySet>> {
        let mut cache = self.keys.lock().await;
        let cached = cache.as_ref().filter(|(at, _)| at.elapsed() < CACHE_TTL);
        if let (Some((_, keys)), Freshness::Cached) = (cached, freshness) {
            return Ok(keys.clone());
        }
        let keys = KeySet::read(&self.fetch_document(metadata.endpoint("jwks_uri")?).await?);
        let keys = keys
            .ok_or_else(|| OidcError::Misconfigured("The provider publishes no signing keys.".to_owned()))?;
        Ok(cache.insert((Instant::now(), Arc::new(keys))).1.clone())
    }

    async fn fetch_metadata(&self) -> OidcResult<ProviderMetadata> {
        let issuer = &self.config.issuer;
        let url = format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'));
        let document = self.fetch_document(&url).await?;
        if document["issuer"] != *issuer {
            return Err(OidcError::Misconfigured(format!(
                "The issuer does not match: the config says \"{issuer}\", but the provider calls itself {}. They must agree letter for letter.",
                document["issuer"]
            )));
        }
        Ok(ProviderMetadata(document))
    }

    async fn fetch_document(&self, url: &str) -> OidcResult<Value> {
        match self.call(Request::get(url), Vec::new()).await? {
            (200, document) if document.is_object() => Ok(document),
            (status @ 500.., _) => Err(OidcError::Unreachable(format!("it answers {status}"))),
            (status, _) => Err(OidcError::Misconfigured(format!(
                "{url} answers {status}, not with a JSON document. Check auth.oidc.issuer."
            ))),
        }
    }
}
