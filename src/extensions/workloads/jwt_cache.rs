//! Caches verified JWTs, so that each signature is checked only once.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};

use serde_json::Value;
use tokio::sync::Semaphore;

use crate::credential::TokenHash;
use crate::credential::jwt::Jwk;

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
