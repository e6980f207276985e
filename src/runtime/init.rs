//! Making a gate.

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;

use super::audit::Audit;
use super::handle::{LastReload, Shared, StateHandle};
use super::limiter::Limiter;
use super::login_throttle::LoginThrottle;
use super::metrics::Metrics;
use super::usage_registry::UsageRegistry;
use super::{Runtime, watch};
use crate::auth::Snapshot;
use crate::config::{ConfigError, ConfigLoader};
use crate::util::time;

impl Runtime {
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
        let (config, fingerprints) = loader.load();
        let config = config?;
        let (state_handle, state) = StateHandle::open(&config)?;
        let snapshot = Snapshot::at_start(config, state)?;
        super::reload::announce(&snapshot);
        let runtime = Self(Arc::new(Shared {
            loader,
            listeners: snapshot.config.services.listeners().collect(),
            snapshot: ArcSwap::from_pointee(snapshot),
            changed: Default::default(),
            fingerprints: Mutex::new(fingerprints),
            last_reload: Mutex::new(LastReload { at: time::now(), error: None }),
            state: state_handle,
            started_at: time::now(),
            usage: UsageRegistry::default(),
            limiter: Limiter::default(),
            metrics: Metrics::default(),
            audit: Audit::default(),
            throttle: LoginThrottle::default(),
            draining: AtomicBool::new(false),
        }));
        watch::start(&runtime)
            .map_err(|error| ConfigError::new("auth.watch", format!("cannot start: {error}")))?;
        Ok(runtime)
    }
}
