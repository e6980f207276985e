//! The JWTs whose signature has been checked, so that it need not be again.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};

use serde_json::Value;
use tokio::sync::Semaphore;

use crate::credential::TokenHash;
use crate::credential::jwt::Key;

/// Of the JWTs themselves, in each of the two generations.
const MAX_BYTES: usize = 1024 * 1024;

/// A JWT's last bytes, which are as good as random. They find it, and its hash then proves that it is the same.
type CacheKey = [u8; 16];

pub struct Verified {
    pub hash: TokenHash,
    pub claims: Value,
    pub expires_at: u64,
    pub signer: Arc<Key>,
}

pub struct JwtCache {
    generations: RwLock<Generations>,
    /// One check at a time, so that a flood of them has one thread to itself and no more.
    pub checking: Arc<Semaphore>,
}

/// When the young one is full it replaces the old, and so what nobody has used meanwhile is forgotten.
#[derive(Default)]
struct Generations {
    young: HashMap<CacheKey, Arc<Verified>>,
    young_bytes: usize,
    old: HashMap<CacheKey, Arc<Verified>>,
}

impl Default for JwtCache {
    fn default() -> Self {
        Self { generations: RwLock::default(), checking: Arc::new(Semaphore::new(1)) }
    }
}

impl JwtCache {
    /// The caller must compare the hash.
    pub fn find(&self, token: &[u8]) -> Option<Arc<Verified>> {
        let (tail, known) =
            (token.last_chunk()?, self.generations.read().unwrap_or_else(PoisonError::into_inner));
        if let Some(verified) = known.young.get(tail) {
            return Some(verified.clone());
        }
        let verified = known.old.get(tail)?.clone();
        drop(known);
        if verified.hash == TokenHash::of(token) {
            self.keep(token, verified.clone());
        }
        Some(verified)
    }

    pub fn keep(&self, token: &[u8], verified: Arc<Verified>) {
        let mut known = self.generations.write().unwrap_or_else(PoisonError::into_inner);
        if known.young_bytes + token.len() > MAX_BYTES {
            (known.old, known.young_bytes) = (std::mem::take(&mut known.young), 0);
        }
        known.young_bytes += token.len();
        known.young.extend(token.last_chunk().map(|tail| (*tail, verified)));
    }
}
