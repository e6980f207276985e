//! The live state of workload identity: verified JWTs and issuers' keys. Both outlast a reload.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::jwks_cache::{JwksCache, JwksSource};
use super::jwt_cache::JwtCache;
use super::settings::{Issuer, IssuerKeys, Issuers};
use crate::config::Config;
use crate::credential::jwt::KeySet;
use crate::runtime::Lifecycle;

/// The workload identity extension. Each credential also holds the caches, because a stream must end when its signing
/// key is revoked.
pub struct Workloads(pub Arc<Caches>);

#[derive(Default)]
pub struct Caches {
    pub jwts: JwtCache,
    /// One cache for each source in use, so that a reload during an issuer's outage loses no keys.
    jwks: ArcSwap<Vec<Arc<JwksCache>>>,
}

impl Caches {
    pub fn keys_of(&self, issuer: &Issuer) -> Arc<KeySet> {
        match &issuer.keys {
            IssuerKeys::Fixed(keys) => keys.clone(),
            IssuerKeys::Fetched(source) => self.jwks_from(source).current.load_full(),
        }
    }

    /// `None` if the issuer's keys come from a file.
    pub fn jwks_of(&self, issuer: &Issuer) -> Option<Arc<JwksCache>> {
        issuer.keys.source().map(|source| self.jwks_from(source))
    }

    fn jwks_from(&self, source: &JwksSource) -> Arc<JwksCache> {
        loop {
            let known = self.jwks.load();
            if let Some(cache) = known.iter().find(|cache| cache.source == *source) {
                return cache.clone();
            }
            let added = known.iter().cloned().chain([JwksCache::new(source.clone())]).collect();
            self.jwks.compare_and_swap(&*known, Arc::new(added));
        }
    }
}

impl Lifecycle for Workloads {
    /// Dropping the cache of a source that is gone ends its thread.
    fn on_config(&self, config: &Config) {
        let issuers = config.extensions.get::<Issuers>().into_iter().flat_map(|issuers| &issuers.0);
        let in_use: Vec<_> = issuers.filter_map(|issuer| self.0.jwks_of(issuer)).collect();
        in_use.iter().for_each(JwksCache::start);
        self.0.jwks.store(Arc::new(in_use));
    }
}
