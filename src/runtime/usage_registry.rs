//! The usage counters of every token and service, by id and by name, so that they survive a reload.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use super::{Counts, HourlySeries, MINUTES, Usage};
use crate::auth::Snapshot;
use crate::credential::TokenId;
use crate::policy::IdentityHasher;
use crate::util::lock;

const SHARDS: usize = 32;

type TokenShard = RwLock<HashMap<TokenId, Arc<Usage>, BuildHasherDefault<IdentityHasher>>>;

/// Owns all [`Usage`] counters, and the minute clock that samples them.
#[derive(Default)]
pub struct UsageRegistry {
    /// Only tokens that have been used. A request takes a read lock, except on a token's first use.
    tokens: [TokenShard; SHARDS],
    services: Mutex<HashMap<Box<str>, Arc<Usage>>>,
    /// Minutes since the start.
    minute: AtomicUsize,
}

impl UsageRegistry {
    #[inline]
    pub fn of_token(&self, id: TokenId) -> Arc<Usage> {
        self.find_token(id).unwrap_or_else(|| {
            self.shard(id).write().unwrap_or_else(PoisonError::into_inner).entry(id).or_default().clone()
        })
    }

    /// `None` if the token has not been used since the start.
    #[inline]
    pub fn find_token(&self, id: TokenId) -> Option<Arc<Usage>> {
        self.shard(id).read().unwrap_or_else(PoisonError::into_inner).get(&id).cloned()
    }

    pub(super) fn of_service(&self, name: &str) -> Arc<Usage> {
        lock(&self.services).entry(name.into()).or_default().clone()
    }

    /// Notes that a token has authenticated a request, and returns its counters.
    #[inline]
    pub fn touch(&self, id: TokenId, now: u64) -> Arc<Usage> {
        let usage = self.of_token(id);
        if usage.last_used.load(Relaxed) < now {
            usage.last_used.store(now, Relaxed);
        }
        usage
    }

    /// The token's last use in this process.
    pub fn last_used(&self, id: TokenId) -> Option<u64> {
        Some(self.find_token(id)?.last_used.load(Relaxed)).filter(|&time| time != 0)
    }

    /// The token's last use, including what the state has from other replicas and earlier runs.
    pub fn last_used_anywhere(&self, snapshot: &Snapshot, id: TokenId) -> Option<u64> {
        self.last_used(id).max(snapshot.state.keys.get(&id).and_then(|key| key.last_used_at))
    }

    pub fn last_hour(&self, usage: &Usage) -> HourlySeries {
        usage.hour_up_to(self.minute.load(Relaxed))
    }

    pub fn last_hour_of_all(&self) -> HourlySeries {
        lock(&self.services).values().fold([Counts::default(); MINUTES], |sum, usage| {
            let hour = self.last_hour(usage);
            std::array::from_fn(|index| sum[index].plus(hour[index]))
        })
    }

    /// Samples all counters, and drops the counters that neither `snapshot` nor an open request needs.
    pub fn end_minute(&self, snapshot: &Snapshot) {
        let minute = self.minute.fetch_add(1, Relaxed);
        let sample_and_is_held = |usage: &Arc<Usage>| {
            usage.end_minute(minute);
            Arc::strong_count(usage) > 1
        };
        lock(&self.services).retain(|_, usage| sample_and_is_held(usage));
        for shard in &self.tokens {
            let mut tokens = shard.write().unwrap_or_else(PoisonError::into_inner);
            tokens.retain(|&id, usage| sample_and_is_held(usage) || snapshot.token_by_id(id).is_some());
        }
    }

    /// Uses hash bits that the shard's own map does not use.
    fn shard(&self, id: TokenId) -> &TokenShard {
        let hash = BuildHasherDefault::<IdentityHasher>::new().hash_one(id);
        &self.tokens[(hash >> 32) as usize % SHARDS]
    }
}
