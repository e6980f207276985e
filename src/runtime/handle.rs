//! [`Runtime`], the handle to everything that requests share, and its accessors.

use std::any::Any;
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
use super::{Generation, Lifecycle};
use crate::auth::{Authenticator, ClientInfo, Peer, RequestContext, Snapshot};
use crate::config::{ConfigError, ConfigLoader, FileFingerprints, Sections};
use crate::message::Headers;
use crate::state::{MintedToken, Store};
use crate::util::{lock, time};

/// The running gate: the current snapshot, and all state that changes while it runs.
///
/// Clones are cheap and share everything. The background threads end when the last clone is dropped.
#[derive(Clone)]
pub struct Runtime(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub loader: ConfigLoader,
    pub sections: Sections,
    pub authenticators: Vec<Arc<dyn Authenticator>>,
    pub extensions: Vec<Arc<dyn Lifecycle>>,
    /// The services' listen addresses at startup. Changing them takes a restart.
    pub listeners: Vec<SocketAddr>,
    pub generation: ArcSwap<Generation>,
    /// Notified whenever a new snapshot is published.
    pub changed: Notify,
    /// The watched config files. This lock is also held during every snapshot change, which serializes the changes.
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

/// The time and result of the latest config load.
#[derive(Clone)]
pub struct LastReload {
    /// Startup counts as the first load.
    pub at: u64,
    pub error: Option<ConfigError>,
}

/// The open state store.
pub struct StateHandle {
    pub store: Store,
    /// Held from reading a state until publishing it, so that an older state never replaces a newer state.
    pub write_lock: Mutex<()>,
}

impl Runtime {
    #[inline]
    pub fn generation(&self) -> Arc<Generation> {
        self.0.generation.load_full()
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.0.generation.load().snapshot.clone()
    }

    /// The input to a decision on a request with these headers, as of now.
    #[inline]
    pub fn request_context<'a>(
        &'a self,
        snapshot: &'a Snapshot,
        headers: &'a Headers,
        peer: Peer,
    ) -> RequestContext<'a> {
        let client = ClientInfo { config: &snapshot.config, headers, peer };
        RequestContext { snapshot, authenticators: self.authenticators(), client, now: time::now() }
    }

    pub fn authenticators(&self) -> &[Arc<dyn Authenticator>] {
        &self.0.authenticators
    }

    /// Whether an admin credential would remain without the minted keys that match `is_removed`.
    pub fn has_admin_without(&self, snapshot: &Snapshot, is_removed: impl Fn(&MintedToken) -> bool) -> bool {
        let keys = snapshot.state.admin_keys.values().filter(|key| !is_removed(key)).map(|key| &key.entry);
        let (mut tokens, now) = (snapshot.config.tokens.set.iter().chain(keys), time::now());
        tokens.any(|entry| entry.permissions.is_admin() && entry.is_live(now))
            || self.authenticators().iter().any(|other| other.has_admin(snapshot))
    }

    pub fn extensions(&self) -> impl Iterator<Item = &dyn Lifecycle> {
        self.0.extensions.iter().map(Arc::as_ref)
    }

    /// The live state of the extension of this type.
    pub fn extension<T: Lifecycle>(&self) -> Option<&T> {
        self.extensions().find_map(|extension| (extension as &dyn Any).downcast_ref())
    }

    /// Makes `snapshot` current. The caller must hold the `fingerprints` lock.
    pub(super) fn publish(&self, snapshot: Snapshot) {
        let generation = Generation::new(snapshot, Some(&self.generation()), self.usage());
        self.0.generation.store(Arc::new(generation));
        self.0.changed.notify_waiters();
    }

    pub fn last_reload(&self) -> LastReload {
        lock(&self.0.last_reload).clone()
    }

    pub fn metrics(&self) -> &Metrics {
        &self.0.metrics
    }

    pub fn config_file(&self) -> Option<PathBuf> {
        std::path::absolute(self.0.loader.path()?).ok()
    }

    pub fn started_at(&self) -> u64 {
        self.0.started_at
    }

    pub fn usage(&self) -> &UsageRegistry {
        &self.0.usage
    }

    pub fn limiter(&self) -> &Limiter {
        &self.0.limiter
    }

    pub fn audit(&self) -> &Audit {
        &self.0.audit
    }

    pub fn throttle(&self) -> &LoginThrottle {
        &self.0.throttle
    }

    pub fn is_draining(&self) -> bool {
        self.0.draining.load(Ordering::Relaxed)
    }

    pub fn start_draining(&self) {
        self.0.draining.store(true, Ordering::Relaxed);
    }
}
