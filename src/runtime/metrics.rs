//! The gate-wide metric counters, which requests increment without a lock. `prometheus.rs` encodes them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The upper bounds of the request duration histogram.
pub const BUCKET_MICROS: [u64; 12] =
    [100, 500, 1000, 5000, 10_000, 50_000, 100_000, 500_000, 1_000_000, 5_000_000, 30_000_000, u64::MAX];

/// The `decision` label of `tokengate_requests`, in the order of [`DECISIONS`].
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

/// The `result` label of `tokengate_sign_ins`, in the order of [`OUTCOMES`].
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
    /// Successes, then failures.
    pub(super) reloads: [AtomicU64; 2],
    pub(super) upstream_errors: AtomicU64,
    pub(super) duration_buckets: [AtomicU64; BUCKET_MICROS.len()],
    pub(super) duration_micros: AtomicU64,
}

impl Metrics {
    pub fn count_decision(&self, decision: Decision) {
        self.decisions[decision as usize].fetch_add(1, Relaxed);
    }

    pub fn count_sign_in(&self, outcome: SignInOutcome) {
        self.sign_ins[outcome as usize].fetch_add(1, Relaxed);
    }

    pub fn count_reload(&self, succeeded: bool) {
        self.reloads[usize::from(!succeeded)].fetch_add(1, Relaxed);
    }

    pub fn count_upstream_error(&self) {
        self.upstream_errors.fetch_add(1, Relaxed);
    }

    pub fn observe(&self, duration: Duration) {
        let micros = u64::try_from(duration.as_micros()).unwrap_or(u64::MAX);
        self.duration_buckets[BUCKET_MICROS.partition_point(|&bound| bound < micros)].fetch_add(1, Relaxed);
        self.duration_micros.fetch_add(micros, Relaxed);
    }
}
