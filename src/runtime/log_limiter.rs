//! How many lines of one kind the log takes in a window of time, so that no one address crowds others out.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::policy::ip_bucket;

/// Addresses share a slot when their keyed hashes collide.
const SLOTS: usize = 4096;

pub struct LogRateLimiter {
    most_each: u64,
    most_in_all: u64,
    by_address: Box<[AtomicU64]>,
    in_all: AtomicU64,
    left_out: AtomicU64,
    hasher: RandomState,
}

impl LogRateLimiter {
    pub fn new(most_each: u64, most_in_all: u64) -> Self {
        let (by_address, (in_all, left_out, hasher)) =
            ((0..SLOTS).map(|_| AtomicU64::new(0)).collect(), Default::default());
        Self { most_each, most_in_all, by_address, in_all, left_out, hasher }
    }

    pub fn has_room_for(&self, address: Option<IpAddr>) -> bool {
        let slot = &self.by_address[self.hasher.hash_one(address.map(ip_bucket)) as usize % SLOTS];
        let has_room = slot.fetch_add(1, Relaxed) < self.most_each
            && self.in_all.fetch_add(1, Relaxed) < self.most_in_all;
        self.left_out.fetch_add((!has_room).into(), Relaxed);
        has_room
    }

    /// Begins a new window, and gives the number of lines that the last had no room for.
    pub fn renew(&self) -> u64 {
        if self.in_all.swap(0, Relaxed) > 0 {
            self.by_address.iter().for_each(|slot| slot.store(0, Relaxed));
        }
        self.left_out.swap(0, Relaxed)
    }
}
