//! A snapshot together with the live state of its services: usage counters and upstream health.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use super::Usage;
use super::usage_registry::UsageRegistry;
use crate::auth::Snapshot;
use crate::config::{Endpoint, Service};

/// What a request is served by. A reload or a change to the state replaces it atomically.
pub struct Generation {
    pub snapshot: Arc<Snapshot>,
    /// By `Service::index`.
    services: Arc<[Arc<ServiceState>]>,
}

/// What changes about a service while its config stays the same.
pub struct ServiceState {
    pub usage: Arc<Usage>,
    pub backends: Vec<Arc<Backend>>,
    /// The round-robin position among backends that are equally busy.
    pub next_backend: AtomicUsize,
    /// Whether the log has suggested `drop_own_origin`.
    pub has_origin_hint: AtomicBool,
}

/// One upstream server of a service, and what all threads have found out about it.
pub struct Backend {
    pub endpoint: Endpoint,
    pub is_down: AtomicBool,
    /// When a connection was last tried, or 0.
    pub tried_at: AtomicU64,
    /// Each open request to one of several backends holds a clone, so the reference count is the load.
    pub load: Arc<()>,
}

impl Generation {
    pub(super) fn new(snapshot: Snapshot, previous: Option<&Self>, usage: &UsageRegistry) -> Self {
        let state_of = |service: &Service| {
            let known = previous.and_then(|previous| previous.find(&service.name));
            let known = known.map_or(&[][..], |state| &state.backends);
            Arc::new(ServiceState {
                usage: usage.of_service(&service.name),
                backends: service
                    .upstream
                    .endpoints
                    .iter()
                    .map(|endpoint| Backend::reuse_or_new(endpoint, known))
                    .collect(),
                next_backend: AtomicUsize::default(),
                has_origin_hint: AtomicBool::default(),
            })
        };
        let services = match previous {
            Some(previous) if Arc::ptr_eq(&previous.snapshot.config, &snapshot.config) => {
                previous.services.clone()
            }
            _ => snapshot.config.services.by_index().map(state_of).collect(),
        };
        Self { snapshot: Arc::new(snapshot), services }
    }

    /// `service` must be from this generation's snapshot. For any other, use [`find`](Self::find).
    #[inline]
    pub fn state_of(&self, service: &Service) -> &Arc<ServiceState> {
        &self.services[service.index]
    }

    pub fn find(&self, name: &str) -> Option<&Arc<ServiceState>> {
        self.snapshot.config.services.get(name).map(|service| self.state_of(service))
    }

    pub fn services(&self) -> impl Iterator<Item = (&Service, &ServiceState)> {
        self.snapshot.config.services.iter().map(|service| (service, &**self.state_of(service)))
    }
}

impl Backend {
    /// An unchanged endpoint keeps its health and pooled connections. HTTPS starts anew, as a reload may change the trusted CAs.
    fn reuse_or_new(endpoint: &Endpoint, known: &[Arc<Self>]) -> Arc<Self> {
        let Endpoint { url, socket, speaks_http2, .. } = endpoint;
        let is_same = |old: &Endpoint| {
            !url.https && (url, socket, *speaks_http2) == (&old.url, &old.socket, old.speaks_http2)
        };
        known.iter().find(|old| is_same(&old.endpoint)).cloned().unwrap_or_else(|| {
            let (is_down, tried_at, load) = Default::default();
            Arc::new(Self { endpoint: endpoint.clone(), is_down, tried_at, load })
        })
    }

    /// `None` until a connection has been tried.
    pub fn is_up(&self) -> Option<bool> {
        (self.tried_at.load(Relaxed) > 0).then(|| !self.is_down.load(Relaxed))
    }
}
