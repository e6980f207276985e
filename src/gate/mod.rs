//! The running gate: one snapshot, one decision, and what keeps both current.

pub mod activity;
pub mod audit;
mod caller;
mod client;
pub mod cookies;
mod credentials;
mod decide;
pub mod grants;
pub mod identity_headers;
pub mod metrics;
mod question;
mod reload;
mod routes;
mod snapshot;
pub mod sso;
mod stored;
mod throttle;
mod watch;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;

use self::activity::{Activity, Tally};
use self::audit::Audit;
pub use self::caller::{Caller, Subject};
pub use self::client::{Client, Peer};
pub use self::credentials::{account_cookie, cookie_holder, has_header_token};
#[cfg(feature = "cli")]
pub use self::decide::explain;
pub use self::decide::{Permit, Refusal, Refused, Span, decide};
use self::metrics::Metrics;
pub use self::question::{Question, Target};
pub use self::reload::{Changes, LastReload, Reloaded, Trigger};
pub use self::routes::Route;
#[cfg(feature = "_internals")]
pub use self::routes::route_paths;
pub use self::snapshot::Snapshot;
use self::stored::StateDirectory;
pub use self::throttle::Attempt;
use self::throttle::Throttle;
use crate::config::{ConfigError, ConfigLoader, Stamps};
use crate::time;

/// How often an open stream's right to exist is looked at again.
pub const RECHECK_INTERVAL: Duration = Duration::from_millis(250);

/// Decides who may call what, by a config that it keeps up to date.
///
/// Clones are cheap and share everything. A background thread applies changes to the config file, and ends
/// when the last clone is dropped.
#[derive(Clone)]
pub struct Gate(Arc<Shared>);

struct Shared {
    loader: ConfigLoader,
    snapshot: ArcSwap<Snapshot>,
    /// Held for the whole of any change to the snapshot, so that changes apply one at a time.
    stamps: Mutex<Stamps>,
    last_reload: Mutex<LastReload>,
    state: Option<StateDirectory>,
    activity: Mutex<Activity>,
    metrics: Metrics,
    audit: Audit,
    throttle: Throttle,
    draining: AtomicBool,
}

impl Gate {
    /// A gate configured by this file and then by the `TOKENGATE_*` variables, as the binary would be.
    ///
    /// # Errors
    /// If the config cannot be read or is not valid.
    pub fn from_file(path: impl Into<PathBuf>) -> Result<Self, ConfigError> {
        Self::new(ConfigLoader::new().file(path).environment())
    }

    /// A gate configured by exactly the sources that `loader` names.
    ///
    /// # Errors
    /// If the config cannot be read or is not valid.
    pub fn new(loader: ConfigLoader) -> Result<Self, ConfigError> {
        let (config, stamps) = loader.load();
        let config = config?;
        let (state, stored) = StateDirectory::open(&config)?;
        let snapshot = Snapshot::at_start(config, stored)?;
        snapshot.announce(&snapshot.config.warnings);
        let gate = Self(Arc::new(Shared {
            loader,
            snapshot: ArcSwap::from_pointee(snapshot),
            stamps: Mutex::new(stamps),
            last_reload: Mutex::new(LastReload { at: time::now(), error: None }),
            state,
            activity: Mutex::default(),
            metrics: Metrics::default(),
            audit: Audit::default(),
            throttle: Throttle::default(),
            draining: AtomicBool::new(false),
        }));
        watch::start(&gate)
            .map_err(|error| ConfigError::new("auth.watch", format!("cannot start: {error}")))?;
        Ok(gate)
    }

    /// Whether no credential is set up, so that every request passes.
    pub fn is_open(&self) -> bool {
        self.0.snapshot.load().open
    }

    pub(crate) fn snapshot(&self) -> Arc<Snapshot> {
        self.0.snapshot.load_full()
    }

    /// Whether what `permit` allowed would still be allowed now.
    pub(crate) fn still_allows(&self, permit: &Permit, span: Span) -> Result<(), Refusal> {
        permit.recheck(&self.0.snapshot.load(), span, time::now())
    }

    /// Waits until what `permit` allowed is allowed no longer.
    pub(crate) async fn lapse_of(&self, permit: &Permit, span: Span) -> Refusal {
        loop {
            match self.still_allows(permit, span) {
                Ok(()) => tokio::time::sleep(RECHECK_INTERVAL).await,
                Err(refusal) => return refusal,
            }
        }
    }

    pub(crate) fn last_reload(&self) -> LastReload {
        lock(&self.0.last_reload).clone()
    }

    pub(crate) fn metrics(&self) -> &Metrics {
        &self.0.metrics
    }

    pub(crate) fn activity(&self) -> Vec<Tally> {
        lock(&self.0.activity).by_minute(self.metrics().totals())
    }

    pub(crate) fn audit(&self) -> &Audit {
        &self.0.audit
    }

    pub(crate) fn throttle(&self) -> &Throttle {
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

impl std::fmt::Debug for Gate {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Gate").field("open", &self.is_open()).finish_non_exhaustive()
    }
}

/// No lock here guards a value that a panic could leave half changed, and revoking must keep working.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
