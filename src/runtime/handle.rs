//! What all requests share.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use tokio::sync::Notify;

use super::audit::Audit;
use super::limiter::Limiter;
use super::login_throttle::LoginThrottle;
use super::metrics::Metrics;
use super::usage_registry::UsageRegistry;
use crate::auth::Snapshot;
use crate::config::{ConfigError, ConfigLoader, FileFingerprints};
use crate::state::Store;
use crate::util::lock;

/// Decides who may call what, by a config that it keeps up to date.
///
/// Clones are cheap and share everything. A background thread applies changes to the config file, and ends
/// when the last clone is dropped.
#[derive(Clone)]
pub struct Runtime(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub loader: ConfigLoader,
    /// The services' own, as they were at the start.
    pub listeners: Vec<SocketAddr>,
    pub snapshot: ArcSwap<Snapshot>,
    /// Told of each new snapshot.
    pub changed: Notify,
    /// Held for the whole of any change to the snapshot, so that changes apply one at a time.
    pub fingerprints: Mutex<FileFingerprints>,
    pub last_reload: Mutex<LastReload>,
    pub state: Option<StateHandle>,
    pub started_at: u64,
    pub usage: UsageRegistry,
    pub limiter: Limiter,
    pub metrics: Metrics,
    pub audit: Audit,
    pub throttle: LoginThrottle,
    pub draining: AtomicBool,
}

#[derive(Clone)]
pub struct LastReload {
    /// The start counts as the first.
    pub at: u64,
    pub error: Option<ConfigError>,
}

pub struct StateHandle {
    pub store: Store,
    /// Held from reading it to publishing it, so that an older state never replaces a newer.
    pub write_lock: Mutex<()>,
}

impl Runtime {
    /// Whether no credential is set up, so that every request passes.
    pub fn is_open(&self) -> bool {
        self.0.snapshot.load().open
    }

    pub(crate) fn snapshot(&self) -> Arc<Snapshot> {
        self.0.snapshot.load_full()
    }

    pub(super) fn publish(&self, snapshot: Arc<Snapshot>) {
        self.0.snapshot.store(snapshot);
        self.0.changed.notify_waiters();
    }

    pub(crate) fn last_reload(&self) -> LastReload {
        lock(&self.0.last_reload).clone()
    }

    pub(crate) fn metrics(&self) -> &Metrics {
        &self.0.metrics
    }

    pub(crate) fn config_file(&self) -> Option<PathBuf> {
        std::path::absolute(self.0.loader.path()?).ok()
    }

    pub(crate) fn started_at(&self) -> u64 {
        self.0.started_at
    }

    pub(crate) fn usage(&self) -> &UsageRegistry {
        &self.0.usage
    }

    pub(crate) fn limiter(&self) -> &Limiter {
        &self.0.limiter
    }

    pub(crate) fn audit(&self) -> &Audit {
        &self.0.audit
    }

    pub(crate) fn throttle(&self) -> &LoginThrottle {
        &self.0.throttle
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.0.draining.load(Ordering::Relaxed)
    }

    #[cfg(feature = "cli")]
    pub(crate) fn start_draining(&self) {
        self.0.draining.store(true, Ordering::Relaxed);
    }
}

impl std::fmt::Debug for Runtime {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Gate").field("open", &self.is_open()).finish_non_exhaustive()
    }
}
