//! Upstream health checks: connects to a backend, marks it up or down, and probes it while it is down.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::net::UnixStream;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{Backend, ServiceState};
use crate::config::{Endpoint, Service};
use crate::net::{NetError, Socket, dial};
use crate::util::time;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// A health status that is this many seconds old is probed again before it is reported.
const MAX_STATUS_AGE: u64 = 2;
/// How long the dashboard or a metrics scrape waits for those probes.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_CONCURRENT_PROBES: usize = 16;

/// Connects to `backend`. On failure it is marked down, and probed each second until it is up or leaves the config.
pub async fn connect(backend: &Arc<Backend>) -> Result<Socket, NetError> {
    let endpoint = &backend.endpoint;
    let socket = open_socket(endpoint).await;
    let was_down = backend.is_down.swap(socket.is_err(), Relaxed);
    match &socket {
        Err(error) if !was_down => {
            tracing::warn!("{endpoint} is down: {error}");
            tokio::spawn(probe(Arc::downgrade(backend)));
        }
        Ok(_) if was_down => tracing::info!("{endpoint} is up again"),
        _ => {}
    }
    backend.tried_at.store(time::now(), Relaxed);
    socket
}

async fn open_socket(endpoint: &Endpoint) -> Result<Socket, NetError> {
    match &endpoint.socket {
        Some(path) => Ok(Box::new(UnixStream::connect(path).await?)),
        None => dial(&endpoint.url, endpoint.tls.as_ref()).await,
    }
}

async fn probe(backend: Weak<Backend>) {
    loop {
        sleep(PROBE_INTERVAL).await;
        let Some(backend) = backend.upgrade().filter(|backend| backend.is_down.load(Relaxed)) else { return };
        if open_socket(&backend.endpoint).await.is_ok() && backend.is_down.swap(false, Relaxed) {
            tracing::info!("{} is up again", backend.endpoint);
        }
    }
}

/// Probes the backends whose status is stale. A backend that is down already has a probe task.
pub async fn refresh(services: &[(&Service, &ServiceState)]) {
    let is_stale = |backend: &&Arc<Backend>| {
        !backend.is_down.load(Relaxed) && backend.tried_at.load(Relaxed) + MAX_STATUS_AGE <= time::now()
    };
    let backends = services.iter().flat_map(|(_, state)| &state.backends);
    let stale: Vec<Arc<Backend>> = backends.filter(is_stale).cloned().collect();
    let mut probes = JoinSet::new();
    let all = async {
        for backend in stale {
            if probes.len() == MAX_CONCURRENT_PROBES {
                probes.join_next().await;
            }
            probes.spawn(async move { drop(connect(&backend).await) });
        }
        while probes.join_next().await.is_some() {}
    };
    let _ = timeout(REFRESH_TIMEOUT, all).await;
    probes.detach_all();
}
