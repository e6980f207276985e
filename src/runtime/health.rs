//! Connecting to a service's upstream, and keeping track of which can be reached.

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

/// What the dashboard shows may be this many seconds old, and it waits this long for news.
const FRESH_FOR: u64 = 2;
const REFRESH_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_CONCURRENT_PROBES: usize = 16;

/// A backend that cannot be reached is marked down, and probed each second until it answers or leaves the config.
pub async fn connect(backend: &Arc<Backend>) -> Result<Socket, NetError> {
    let endpoint = &backend.endpoint;
    let socket = try_once(endpoint).await;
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

async fn try_once(endpoint: &Endpoint) -> Result<Socket, NetError> {
    match &endpoint.socket {
        Some(path) => Ok(Box::new(UnixStream::connect(path).await?)),
        None => dial(&endpoint.url, endpoint.tls.as_ref()).await,
    }
}

async fn probe(backend: Weak<Backend>) {
    loop {
        sleep(PROBE_INTERVAL).await;
        let Some(backend) = backend.upgrade().filter(|backend| backend.is_down.load(Relaxed)) else { return };
        if try_once(&backend.endpoint).await.is_ok() && backend.is_down.swap(false, Relaxed) {
            tracing::info!("{} is up again", backend.endpoint);
        }
    }
}

/// Probes the backends that have not been tried lately. Those that are down are being probed anyway.
pub async fn refresh(services: &[(&Service, &ServiceState)]) {
    let is_stale = |backend: &&Arc<Backend>| {
        !backend.is_down.load(Relaxed) && backend.tried_at.load(Relaxed) + FRESH_FOR <= time::now()
    };
    let stale: Vec<Arc<Backend>> =
        services.iter().flat_map(|(_, state)| &state.backends).filter(is_stale).cloned().collect();
    let mut tries = JoinSet::new();
    let all = async {
        for backend in stale {
            if tries.len() == MAX_CONCURRENT_PROBES {
                tries.join_next().await;
            }
            tries.spawn(async move { drop(connect(&backend).await) });
        }
        while tries.join_next().await.is_some() {}
    };
    let _ = timeout(REFRESH_TIMEOUT, all).await;
    tries.detach_all();
}
