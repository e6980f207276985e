//! Connecting to a service's upstream, and keeping track of which can be reached.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::net::UnixStream;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::config::{Endpoint, Service};
use crate::net::{NetError, Socket, dial};
use crate::util::time;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// What the dashboard shows may be this many seconds old, and it waits this long for news.
const FRESH_FOR: u64 = 2;
const REFRESH_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_CONCURRENT_PROBES: usize = 16;

/// One that cannot be reached counts as down, and is tried each second until it answers or leaves the config.
pub async fn connect(endpoint: &Arc<Endpoint>) -> Result<Socket, NetError> {
    let socket = try_once(endpoint).await;
    let was_down = endpoint.health.is_down.swap(socket.is_err(), Relaxed);
    match &socket {
        Err(error) if !was_down => {
            tracing::warn!("{endpoint} is down: {error}");
            tokio::spawn(probe(Arc::downgrade(endpoint)));
        }
        Ok(_) if was_down => tracing::info!("{endpoint} is up again"),
        _ => {}
    }
    endpoint.health.tried_at.store(time::now(), Relaxed);
    socket
}

async fn try_once(endpoint: &Endpoint) -> Result<Socket, NetError> {
    match &endpoint.socket {
        Some(path) => Ok(Box::new(UnixStream::connect(path).await?)),
        None => dial(&endpoint.url, endpoint.tls.as_ref()).await,
    }
}

async fn probe(endpoint: Weak<Endpoint>) {
    loop {
        sleep(PROBE_INTERVAL).await;
        let Some(endpoint) = endpoint.upgrade().filter(|endpoint| endpoint.health.is_down.load(Relaxed))
        else {
            return;
        };
        if try_once(&endpoint).await.is_ok() && endpoint.health.is_down.swap(false, Relaxed) {
            tracing::info!("{endpoint} is up again");
        }
    }
}

/// Tries those that nothing is known of lately. One that is down is being tried anyway.
pub async fn refresh(services: &[&Service]) {
    let is_stale = |endpoint: &&Arc<Endpoint>| {
        !endpoint.health.is_down.load(Relaxed)
            && endpoint.health.tried_at.load(Relaxed) + FRESH_FOR <= time::now()
    };
    let stale: Vec<Arc<Endpoint>> =
        services.iter().flat_map(|service| &service.upstream.endpoints).filter(is_stale).cloned().collect();
    let mut tries = JoinSet::new();
    let all = async {
        for endpoint in stale {
            if tries.len() == MAX_CONCURRENT_PROBES {
                tries.join_next().await;
            }
            tries.spawn(async move { drop(connect(&endpoint).await) });
        }
        while tries.join_next().await.is_some() {}
    };
    let _ = timeout(REFRESH_TIMEOUT, all).await;
    tries.detach_all();
}
