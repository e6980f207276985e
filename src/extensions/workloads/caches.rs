//! The live state of workload identity: verified JWTs and issuers' keys. Both outlast a reload.

use super::jwks_cache::{JwksCache, JwksSource};
use super::settings::{Issuer, IssuerKeys, Issuers};
use crate::config::Config;
use crate::credential::TokenHash;
use crate::credential::jwt::{Jwk, KeySet};
use crate::runtime::Lifecycle;
use serde_json::Value;
use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};
use tokio::sync::Semaphore;

use arc_swap::ArcSwap;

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

/// The limit on the total length of the JWTs in each of the two generations.
const MAX_BYTES: usize = 1024 * 1024;

/// The last bytes of a JWT's signature, which are effectively random. A hit is then confirmed by comparing hashes.
type CacheKey = [u8; 16];

pub struct VerifiedJwt {
    pub hash: TokenHash,
    pub claims: Value,
    pub expires_at: u64,
    pub signer: Arc<Jwk>,
}

pub struct JwtCache {
    generations: RwLock<Generations>,
    /// Allows one verification at a time, so that a flood of JWTs occupies only one thread.
    pub verify_slot: Arc<Semaphore>,
}

/// An approximate LRU: when `young` is full it replaces `old`, which evicts the entries that were not used meanwhile.
#[derive(Default)]
struct Generations {
    young: HashMap<CacheKey, Arc<VerifiedJwt>>,
    young_bytes: usize,
    old: HashMap<CacheKey, Arc<VerifiedJwt>>,
}

impl Default for JwtCache {
    fn default() -> Self {
        Self { generations: RwLock::default(), verify_slot: Arc::new(Semaphore::new(1)) }
    }
}

impl JwtCache {
    /// The caller must compare the hash.
    pub fn find(&self, token: &[u8]) -> Option<Arc<VerifiedJwt>> {
        let key = token.last_chunk()?;
        let cache = self.generations.read().unwrap_or_else(PoisonError::into_inner);
        if let Some(verified) = cache.young.get(key) {
            return Some(verified.clone());
        }
        let verified = cache.old.get(key)?.clone();
        drop(cache);
        if verified.hash == TokenHash::of(token) {
            self.insert(token, verified.clone());
        }
        Some(verified)
    }

    pub fn insert(&self, token: &[u8], verified: Arc<VerifiedJwt>) {
        let mut cache = self.generations.write().unwrap_or_else(PoisonError::into_inner);
        if cache.young_bytes + token.len() > MAX_BYTES {
            (cache.old, cache.young_bytes) = (std::mem::take(&mut cache.young), 0);
        }
        cache.young_bytes += token.len();
        cache.young.extend(token.last_chunk().map(|key| (*key, verified)));
    }
}
