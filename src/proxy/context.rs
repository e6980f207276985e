//! What a request is forwarded with, besides itself.

use std::net::IpAddr;
use std::sync::Arc;

use tokio::sync::Semaphore;

use super::Share;
use super::pool::Pool;
use crate::config::Door;
use crate::decision::Peer;
use crate::gate::Gate;

/// One for each worker thread, so that its pool is never contended.
pub struct Proxy {
    pub(super) gate: Gate,
    pub(super) pool: Pool,
}

/// What is fixed for the life of a client's connection.
pub struct Downstream {
    pub peer: Peer,
    pub(super) address: String,
    pub(super) share: Share,
}

impl Downstream {
    pub fn new(address: IpAddr, tls: bool, door: Door, share: Share) -> Self {
        Self { peer: Peer { address: Some(address), tls, door }, address: address.to_string(), share }
    }
}

impl Proxy {
    /// Each upstream connection takes one of `descriptors`.
    pub fn new(gate: Gate, descriptors: Arc<Semaphore>) -> Self {
        Self { gate, pool: Pool::new(descriptors) }
    }

    pub fn gate(&self) -> &Gate {
        &self.gate
    }

    /// Never completes.
    pub async fn close_idle_connections(self: Arc<Self>) {
        self.pool.close_idle().await;
    }
}
