//! A snapshot together with the live state of its services: usage counters and upstream health.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use super::Usage;
use super::usage_registry::UsageRegistry;
use crate::auth::Snapshot;
use crate::config::{Endpoint, Service};

/// Everything that a request is served from. A reload or a state change replaces it atomically.
pub struct Generation {
    pub snapshot: Arc<Snapshot>,
    /// Indexed by `Service::index`.
    services: Arc<[Arc<ServiceState>]>,
}

/// A service's mutable state, which is kept outside the immutable snapshot.
pub struct ServiceState {
    pub usage: Arc<Usage>,
    pub backends: Vec<Arc<Backend>>,
    /// The round-robin position among backends that are equally busy.
    pub next_backend: AtomicUsize,
    /// Whether the log has suggested `drop_own_origin`.
    pub has_origin_hint: AtomicBool,
}

/// One upstream server of a service, with its health and load. All worker threads share it.
pub struct Backend {
    pub endpoint: Endpoint,
    pub is_down: AtomicBool,
    /// The Unix time of the last connection attempt, or 0.
    pub tried_at: AtomicU64,
    /// The load for least-connections balancing. If a service has several backends, each open request holds a clone,
    /// so the reference count is the load.
    pub load: Arc<()>,
}

impl Generation {
    pub(super) fn new(snapshot: Snapshot, previous: Option<&Self>, usage: &UsageRegistry) -> Self {
        let state_of = |service: &Service| {
            let known = previous.and_then(|previous| previous.find(&service.name));
            let known = known.map_or(&[][..], |state| &state.backends);
            let endpoints = service.upstream.endpoints.iter();
            Arc::new(ServiceState {
                usage: usage.of_service(&service.name),
                backends: endpoints.map(|endpoint| Backend::reuse_or_new(endpoint, known)).collect(),
                next_backend: AtomicUsize::default(),
                has_origin_hint: AtomicBool::default(),
            })
        };
        let same_config = previous.filter(|old| Arc::ptr_eq(&old.snapshot.config, &snapshot.config));
        let services = match same_config {
            Some(previous) => previous.services.clone(),
            None => snapshot.config.services.by_index().map(state_of).collect(),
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
    /// An unchanged endpoint keeps its health and pooled connections. An HTTPS endpoint never does, because a reload
    /// may change the trusted CAs.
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
