//! Making a gate.

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;

use super::audit::Audit;
use super::ledger::Ledger;
use super::limiter::Limiter;
use super::metrics::Metrics;
use super::shared::{LastReload, Shared, State};
use super::throttle::Throttle;
use super::{Gate, watch};
use crate::config::{ConfigError, ConfigLoader};
use crate::decision::Snapshot;
use crate::time;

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
        let (state, stored) = State::open(&config)?;
        let snapshot = Snapshot::at_start(config, stored)?;
        super::reload::announce(&snapshot);
        let gate = Self(Arc::new(Shared {
            loader,
            listeners: snapshot.config.services.listeners().collect(),
            snapshot: ArcSwap::from_pointee(snapshot),
            changed: Default::default(),
            stamps: Mutex::new(stamps),
            last_reload: Mutex::new(LastReload { at: time::now(), error: None }),
            state,
            started_at: time::now(),
            ledger: Ledger::default(),
            limiter: Limiter::default(),
            metrics: Metrics::default(),
            audit: Audit::default(),
            throttle: Throttle::default(),
            draining: AtomicBool::new(false),
        }));
        watch::start(&gate)
            .map_err(|error| ConfigError::new("auth.watch", format!("cannot start: {error}")))?;
        Ok(gate)
    }
}
