//! A service with several upstreams: each request goes to the least busy that is up, and on to another if it must.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::runtime::{Backend, ServiceState};

pub struct LeastConnections {
    /// In the order in which those that are as busy have their turn.
    untried: Vec<Arc<Backend>>,
}

impl LeastConnections {
    pub fn of(service: &ServiceState) -> Self {
        let mut untried = service.backends.clone();
        untried.rotate_left(service.next_backend.fetch_add(1, Relaxed) % service.backends.len().max(1));
        Self { untried }
    }

    /// Those that are down come last: with no other left, one may be back already.
    pub fn next(&mut self) -> Option<Arc<Backend>> {
        let rank = |&index: &usize| {
            let backend = &self.untried[index];
            (backend.is_down.load(Relaxed), Arc::strong_count(&backend.load))
        };
        Some(self.untried.remove((0..self.untried.len()).min_by_key(rank)?))
    }
}
