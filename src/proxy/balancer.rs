//! A service with several upstreams: each request goes to the least busy that is up, and on to another if it must.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::config::{Endpoint, UpstreamConfig};

pub struct LeastConnections {
    /// In the order in which those that are as busy have their turn.
    untried: Vec<Arc<Endpoint>>,
}

impl LeastConnections {
    pub fn of(upstream: &UpstreamConfig) -> Self {
        let mut untried = upstream.endpoints.clone();
        untried.rotate_left(upstream.turn.fetch_add(1, Relaxed) % upstream.endpoints.len().max(1));
        Self { untried }
    }

    /// Those that are down come last: with no other left, one may be back already.
    pub fn next(&mut self) -> Option<Arc<Endpoint>> {
        let rank = |&index: &usize| {
            let health = &self.untried[index].health;
            (health.is_down.load(Relaxed), Arc::strong_count(&health.seats))
        };
        Some(self.untried.remove((0..self.untried.len()).min_by_key(rank)?))
    }
}
