//! A request for a service from its verdict to its end. It counts as open, and holds its slot, until this is dropped.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use http::StatusCode;

use super::usage_registry::UsageRegistry;
use super::{SlotGuard, Usage};
use crate::auth::Caller;
use crate::config::Service;

/// nginx's, for a client that left before there was a reply.
const CLIENT_LEFT: u16 = 499;

pub struct InFlightGuard {
    service: Arc<Usage>,
    token: Option<Arc<Usage>>,
    slot: Option<SlotGuard>,
    has_status: AtomicBool,
}

impl UsageRegistry {
    #[inline]
    pub fn begin(
        &self,
        caller: Option<&Caller>,
        service: &Service,
        slot: Option<SlotGuard>,
    ) -> InFlightGuard {
        let token = caller.and_then(|caller| caller.token()).map(|entry| self.of_token(entry).clone());
        let in_flight = InFlightGuard {
            service: self.of_service(service).clone(),
            token,
            slot,
            has_status: AtomicBool::new(false),
        };
        for usage in in_flight.usages() {
            usage.requests.fetch_add(1, Relaxed);
            usage.open.fetch_add(1, Relaxed);
        }
        in_flight
    }

    /// For a request that ends with its verdict. Any status from 400 up is a refusal.
    #[inline]
    pub fn count(&self, caller: Option<&Caller>, service: &Service, status: u16) {
        let (service, token) = (self.of_service(service), caller.and_then(|caller| caller.token()));
        service.count_status(status);
        for usage in token.map(|entry| self.of_token(entry)).into_iter().chain([service]) {
            usage.requests.fetch_add(1, Relaxed);
            if status >= 400 {
                usage.denials.fetch_add(1, Relaxed);
            }
        }
    }
}

impl InFlightGuard {
    pub fn record_status(&self, status: StatusCode) {
        self.has_status.store(true, Relaxed);
        self.service.count_status(status.as_u16());
        if status.is_server_error() {
            self.failed();
        }
    }

    pub fn failed(&self) {
        self.usages().for_each(|usage| _ = usage.errors.fetch_add(1, Relaxed));
    }

    /// The gate answers it itself after all, which costs the caller nothing.
    #[cfg(feature = "cli")]
    pub fn record_rejected(self, status: StatusCode) {
        self.has_status.store(true, Relaxed);
        self.service.count_status(status.as_u16());
        self.usages()
            .for_each(|usage| _ = usage.denials.fetch_add((!status.is_redirection()).into(), Relaxed));
        self.slot.iter().for_each(SlotGuard::refund);
    }

    fn usages(&self) -> impl Iterator<Item = &Arc<Usage>> {
        self.token.iter().chain([&self.service])
    }
}

impl Drop for InFlightGuard {
    fn drop(&mut self) {
        if !*self.has_status.get_mut() {
            self.service.count_status(CLIENT_LEFT);
        }
        self.usages().for_each(|usage| _ = usage.open.fetch_sub(1, Relaxed));
    }
}
