//! Constructs the [`Runtime`].

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;

use super::audit::Audit;
use super::handle::{LastReload, Shared, StateHandle};
use super::limiter::Limiter;
use super::login_throttle::LoginThrottle;
use super::metrics::Metrics;
use super::usage_registry::UsageRegistry;
use super::{Generation, Lifecycle, Runtime, watch};
use crate::auth::{Authenticator, Snapshot};
use crate::config::{ConfigError, ConfigLoader, Sections};
use crate::util::time;

impl Runtime {
    /// Loads the config and the state, and starts the background threads.
    pub fn start(
        loader: ConfigLoader,
        sections: Sections,
        authenticators: Vec<Arc<dyn Authenticator>>,
        extensions: Vec<Arc<dyn Lifecycle>>,
    ) -> Result<Self, ConfigError> {
        let (config, fingerprints) = loader.load(&sections);
        let config = config?;
        let (state_handle, state) = StateHandle::open(&config)?;
        let (snapshot, usage) = (Snapshot::at_start(config, state)?, UsageRegistry::default());
        extensions.iter().for_each(|extension| extension.on_config(&snapshot.config));
        let runtime = Self(Arc::new(Shared {
            loader,
            sections,
            authenticators,
            extensions,
            listeners: snapshot.config.services.listeners().collect(),
            generation: ArcSwap::from_pointee(Generation::new(snapshot, None, &usage)),
            changed: Default::default(),
            fingerprints: Mutex::new(fingerprints),
            last_reload: Mutex::new(LastReload { at: time::now(), error: None }),
            state: state_handle,
            started_at: time::now(),
            usage,
            limiter: Limiter::default(),
            metrics: Metrics::default(),
            audit: Audit::default(),
            throttle: LoginThrottle::default(),
            draining: AtomicBool::new(false),
        }));
        runtime.log_status();
        watch::start(&runtime)
            .map_err(|error| ConfigError::new("auth.watch", format!("cannot start: {error}")))?;
        Ok(runtime)
    }
}
