//! A request for a service from its verdict to its end. It counts as open, and holds its slot, until this is dropped.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use http::StatusCode;

use super::ledger::Ledger;
use super::limiter::Ticket;
use crate::config::Service;
use crate::decision::Caller;
use crate::usage::Usage;

/// nginx's, for a client that left before there was a reply.
const CLIENT_LEFT: u16 = 499;

pub struct Stay {
    service: Arc<Usage>,
    token: Option<Arc<Usage>>,
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "an app only holds it"))]
    ticket: Option<Ticket>,
    has_status: AtomicBool,
}

impl Ledger {
    #[inline]
    pub fn begin(&self, caller: Option<&Caller>, service: &Service, ticket: Option<Ticket>) -> Stay {
        let token = caller.and_then(|caller| caller.token()).map(|entry| self.of_token(entry).clone());
        let stay = Stay {
            service: self.of_service(service).clone(),
            token,
            ticket,
            has_status: AtomicBool::new(false),
        };
        for usage in stay.usages() {
            usage.requests.fetch_add(1, Relaxed);
            usage.open.fetch_add(1, Relaxed);
        }
        stay
    }

    /// For a request that ends with its verdict. Any status from 400 up is a refusal.
    #[inline]
    pub fn count(&self, caller: Option<&Caller>, service: &Service, status: u16) {
        let (service, token) = (self.of_service(service), caller.and_then(|caller| caller.token()));
        service.count_status(status);
        for usage in token.map(|entry| self.of_token(entry)).into_iter().chain([service]) {
            usage.requests.fetch_add(1, Relaxed);
            if status >= 400 {
                usage.refusals.fetch_add(1, Relaxed);
            }
        }
    }
}

impl Stay {
    pub fn answered(&self, status: StatusCode) {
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
    pub fn turned_back(self, status: StatusCode) {
        self.has_status.store(true, Relaxed);
        self.service.count_status(status.as_u16());
        self.usages()
            .for_each(|usage| _ = usage.refusals.fetch_add((!status.is_redirection()).into(), Relaxed));
        self.ticket.iter().for_each(Ticket::refund);
    }

    fn usages(&self) -> impl Iterator<Item = &Arc<Usage>> {
        self.token.iter().chain([&self.service])
    }
}

impl Drop for Stay {
    fn drop(&mut self) {
        if !*self.has_status.get_mut() {
            self.service.count_status(CLIENT_LEFT);
        }
        self.usages().for_each(|usage| _ = usage.open.fetch_sub(1, Relaxed));
    }
}
