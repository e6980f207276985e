//! The usage of every token and service that has had a request, by id and by name, so that a reload loses none.

use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::{Counts, HourlySeries, MINUTES, Usage};
use crate::auth::Snapshot;
use crate::config::Service;
use crate::credential::TokenId;
use crate::policy::TokenEntry;
use crate::util::lock;

#[derive(Default)]
pub struct UsageRegistry {
    tokens: Mutex<HashMap<TokenId, Arc<Usage>>>,
    services: Mutex<HashMap<Box<str>, Arc<Usage>>>,
    /// Since the start.
    minute: AtomicUsize,
}

impl UsageRegistry {
    /// Only the first request after a reload takes the lock.
    #[inline]
    pub fn of_token<'a>(&self, entry: &'a TokenEntry) -> &'a Arc<Usage> {
        entry.usage.get_or_init(|| lock(&self.tokens).entry(entry.hash.id()).or_default().clone())
    }

    #[inline]
    pub fn of_service<'a>(&self, service: &'a Service) -> &'a Arc<Usage> {
        service.usage.get_or_init(|| lock(&self.services).entry(service.name.clone()).or_default().clone())
    }

    /// Those that have been used.
    pub fn tokens(&self) -> HashMap<TokenId, Arc<Usage>> {
        lock(&self.tokens).clone()
    }

    pub fn last_hour(&self, usage: &Usage) -> HourlySeries {
        usage.hour_up_to(self.minute.load(Relaxed))
    }

    pub fn last_hour_of_all(&self) -> HourlySeries {
        let hours = self.services().into_iter().map(|usage| self.last_hour(&usage));
        hours.fold([Counts::default(); MINUTES], |sum, hour| {
            std::array::from_fn(|index| sum[index].plus(hour[index]))
        })
    }

    /// Also forgets what is gone from `snapshot`, and held by no older one.
    pub fn end_minute(&self, snapshot: &Snapshot) {
        let is_held = |usage: &Arc<Usage>| Arc::strong_count(usage) > 1;
        lock(&self.tokens).retain(|&id, usage| is_held(usage) || snapshot.token_by_id(id).is_some());
        lock(&self.services)
            .retain(|name, usage| is_held(usage) || snapshot.config.services.get(name).is_some());
        let minute = self.minute.fetch_add(1, Relaxed);
        self.tokens().values().chain(&self.services()).for_each(|usage| usage.end_minute(minute));
    }

    fn services(&self) -> Vec<Arc<Usage>> {
        lock(&self.services).values().cloned().collect()
    }
}
