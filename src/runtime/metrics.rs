//! Counters that requests bump without a lock.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

pub const BUCKET_MICROS: [u64; 12] =
    [100, 500, 1000, 5000, 10_000, 50_000, 100_000, 500_000, 1_000_000, 5_000_000, 30_000_000, u64::MAX];

#[derive(Clone, Copy, PartialEq)]
pub enum Decision {
    Allowed,
    Public,
    Unauthorized,
    Forbidden,
    Invalid,
    Limited,
}

pub const DECISIONS: [&str; 6] = ["allowed", "public", "unauthorized", "forbidden", "invalid", "limited"];

#[derive(Clone, Copy)]
pub enum SignInOutcome {
    Success,
    Failure,
    Throttled,
}

pub const OUTCOMES: [&str; 3] = ["success", "failure", "throttled"];

#[derive(Default)]
pub struct Metrics {
    pub(super) decisions: [AtomicU64; DECISIONS.len()],
    pub(super) sign_ins: [AtomicU64; OUTCOMES.len()],
    pub(super) reloads: [AtomicU64; 2],
    pub(super) upstream_errors: AtomicU64,
    pub(super) duration_buckets: [AtomicU64; BUCKET_MICROS.len()],
    pub(super) duration_micros: AtomicU64,
}

impl Metrics {
    pub fn count_decision(&self, decision: Decision) {
        add(&self.decisions[decision as usize], 1);
    }

    pub fn count_sign_in(&self, outcome: SignInOutcome) {
        add(&self.sign_ins[outcome as usize], 1);
    }

    pub fn count_reload(&self, succeeded: bool) {
        add(&self.reloads[usize::from(!succeeded)], 1);
    }

    pub fn count_upstream_error(&self) {
        add(&self.upstream_errors, 1);
    }

    pub fn observe(&self, duration: Duration) {
        let micros = u64::try_from(duration.as_micros()).unwrap_or(u64::MAX);
        add(&self.duration_buckets[BUCKET_MICROS.partition_point(|&bound| bound < micros)], 1);
        add(&self.duration_micros, micros);
    }
}

fn add(counter: &AtomicU64, amount: u64) {
    counter.fetch_add(amount, Ordering::Relaxed);
}

pub fn read(counter: &AtomicU64) -> u64 {
    counter.load(Ordering::Relaxed)
}
