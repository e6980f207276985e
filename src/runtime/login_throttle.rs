//! Brute-force protection for sign-in: limits failed attempts per client address, in a table of fixed size.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use crate::policy::ip_bucket;

/// Addresses share a slot when their keyed hashes collide. Nothing is ever evicted, so a flood from many
/// addresses can neither grow the table nor wipe a guesser's record.
const SLOTS: usize = 16_384;
const BURST: u64 = 10;
const SECONDS_PER_FAILURE: u64 = 6;

/// GCRA over failures: each slot holds the time at which all of its failures have expired.
pub struct LoginThrottle {
    slots: Box<[AtomicU64]>,
    hasher: RandomState,
    epoch: Instant,
}

/// A sign-in attempt. It counts as failed from the start, so that parallel attempts cannot exceed the limit.
#[must_use]
pub struct Attempt<'a>(&'a AtomicU64);

impl Default for LoginThrottle {
    fn default() -> Self {
        let slots = (0..SLOTS).map(|_| AtomicU64::new(0)).collect();
        Self { slots, hasher: RandomState::new(), epoch: Instant::now() }
    }
}

impl LoginThrottle {
    /// Starts an attempt, or fails with the number of seconds to wait.
    pub fn attempt(&self, address: Option<IpAddr>) -> Result<Attempt<'_>, u64> {
        self.charge(address.map(ip_bucket), self.epoch.elapsed().as_secs())
    }

    /// Throttles by caller instead, for a secret that belongs to one caller and may be guessed from many addresses.
    pub fn attempt_by(&self, caller_id: &str) -> Result<Attempt<'_>, u64> {
        self.charge(caller_id, self.epoch.elapsed().as_secs())
    }

    fn charge(&self, key: impl std::hash::Hash, now: u64) -> Result<Attempt<'_>, u64> {
        let slot = &self.slots[self.hasher.hash_one(key) as usize % SLOTS];
        let limit = now + BURST * SECONDS_PER_FAILURE;
        let charge = |tat: u64| Some(tat.max(now) + SECONDS_PER_FAILURE).filter(|&later| later <= limit);
        match slot.fetch_update(Ordering::Relaxed, Ordering::Relaxed, charge) {
            Ok(_) => Ok(Attempt(slot)),
            Err(tat) => Err((tat + SECONDS_PER_FAILURE).saturating_sub(limit).max(1)),
        }
    }
}

impl Attempt<'_> {
    /// Refunds only this attempt: signing in with one token must not earn more guesses at another.
    pub fn succeeded(self) {
        self.0.fetch_sub(SECONDS_PER_FAILURE, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ten_failures_pass_then_one_every_six_seconds() {
        let throttle = LoginThrottle::default();
        let wait = |address: &str, now| throttle.charge(address.parse().ok().map(ip_bucket), now).err();
        for _ in 0..100 {
            throttle.charge("2001:db8::1".parse().ok().map(ip_bucket), 50).unwrap().succeeded();
        }
        assert!((0..10).all(|host| wait(&format!("2001:db8::{host}"), 50).is_none()));
        assert_eq!(wait("2001:db8::ff", 52), Some(4));
        assert_eq!(wait("2001:db8::ff", 56), None);
        assert_eq!(wait("2001:db8::ff", 56), Some(6));
    }
}
