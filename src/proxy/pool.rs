//! Idle connections to the upstream.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Semaphore;

use super::connection::Connection;
use super::failure::UpstreamError;
use crate::config::Endpoint;
use crate::lock::lock;

/// A connection is closed after one to two of these. That is sooner than the 5 s after which Node, uvicorn and
/// Apache close theirs, so a request does not cross with their close.
const SWEEP_INTERVAL: Duration = Duration::from_secs(2);

pub struct Pool {
    /// Oldest first, each with whether the last sweep already saw it.
    idle: Mutex<VecDeque<(Box<Connection>, bool)>>,
    descriptors: Arc<Semaphore>,
}

impl Pool {
    pub fn new(descriptors: Arc<Semaphore>) -> Self {
        Self { idle: Mutex::default(), descriptors }
    }

    /// The most recently used connection that is still good.
    pub fn take(&self, endpoint: &Arc<Endpoint>) -> Option<Box<Connection>> {
        loop {
            let (mut connection, _) = lock(&self.idle).pop_back()?;
            if connection.endpoint.is_same_as(endpoint) && connection.is_quiet() {
                return Some(connection);
            }
        }
    }

    pub async fn open(&self, endpoint: &Arc<Endpoint>) -> Result<Box<Connection>, UpstreamError> {
        let descriptor =
            self.descriptors.clone().try_acquire_owned().map_err(|_| UpstreamError::NoDescriptor)?;
        Ok(Connection::open(endpoint, descriptor).await?)
    }

    pub fn put(&self, connection: Box<Connection>) {
        lock(&self.idle).push_back((connection, false));
    }

    pub async fn close_idle(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            lock(&self.idle).retain_mut(|(_, seen)| !std::mem::replace(seen, true));
        }
    }
}
