//! Limits log lines per time window, for each client address and in total, so that one address cannot flood the log.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::policy::ip_bucket;

/// Addresses share a slot when their keyed hashes collide.
const SLOTS: usize = 4096;

pub struct LogRateLimiter {
    max_per_address: u64,
    max_total: u64,
    by_address: Box<[AtomicU64]>,
    total: AtomicU64,
    suppressed: AtomicU64,
    hasher: RandomState,
}

impl LogRateLimiter {
    pub fn new(max_per_address: u64, max_total: u64) -> Self {
        let by_address = (0..SLOTS).map(|_| AtomicU64::new(0)).collect();
        let (total, suppressed, hasher) = Default::default();
        Self { max_per_address, max_total, by_address, total, suppressed, hasher }
    }

    pub fn allows(&self, address: Option<IpAddr>) -> bool {
        let slot = &self.by_address[self.hasher.hash_one(address.map(ip_bucket)) as usize % SLOTS];
        let is_allowed = slot.fetch_add(1, Relaxed) < self.max_per_address
            && self.total.fetch_add(1, Relaxed) < self.max_total;
        self.suppressed.fetch_add((!is_allowed).into(), Relaxed);
        is_allowed
    }

    /// Starts a new window. Returns the number of lines that were suppressed in the previous window.
    pub fn reset(&self) -> u64 {
        if self.total.swap(0, Relaxed) > 0 {
            self.by_address.iter().for_each(|slot| slot.store(0, Relaxed));
        }
        self.suppressed.swap(0, Relaxed)
    }
}
