//! A request's permit from the moment it is forwarded until its reply has left, and the log line if that goes wrong.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use super::{Downstream, IpFdQuota, Proxy, ProxyError};
use crate::auth::{DenyReason, Permit, TransferKind};
use crate::response::ErrorRenderer;
use crate::runtime::{ABANDONED, InFlightGuard};

/// Whoever carries the request must [`end`](Self::end) this. Dropping it says that the client left.
#[derive(Clone)]
pub struct TransferGuard {
    pub(super) proxy: Arc<Proxy>,
    pub permit: Arc<Permit>,
    pub(super) resources: Arc<TransferResources>,
    /// Known once the reply has begun.
    pub(super) span: Option<TransferKind>,
    /// Counts towards how busy its upstream is.
    pub(super) seat: Option<Arc<()>>,
    pub style: ErrorRenderer,
    has_ended: bool,
}

/// What a request gives up when the last part of its transfer has ended.
pub(super) struct TransferResources {
    pub in_flight: InFlightGuard,
    pub fd_quota: IpFdQuota,
}

impl TransferGuard {
    pub(super) fn new(
        proxy: Arc<Proxy>,
        permit: Permit,
        in_flight: InFlightGuard,
        downstream: &Downstream,
        style: ErrorRenderer,
    ) -> Self {
        let resources = Arc::new(TransferResources { in_flight, fd_quota: downstream.fd_quota.clone() });
        Self { proxy, permit: Arc::new(permit), resources, span: None, seat: None, style, has_ended: false }
    }

    /// For the next to carry the request. Dropping this one then says nothing.
    pub(super) fn hand_over(&mut self) -> Self {
        let next = self.clone();
        self.seat = None;
        self.has_ended = true;
        next
    }

    /// For a part of the transfer whose end another reports.
    pub(super) fn clone_unlogged(&self) -> Self {
        let mut copy = self.clone();
        copy.has_ended = true;
        copy
    }

    pub(super) fn check(&self) -> Result<(), DenyReason> {
        self.proxy.runtime.still_allows(&self.permit, TransferKind::Bounded)
    }

    /// Runs `transfer` for as long as the permit holds. With no passage, it is one of the gate's own replies.
    pub async fn guard<T>(
        guard: Option<&Self>,
        transfer: impl Future<Output = Result<T, ProxyError>>,
    ) -> Result<T, ProxyError> {
        let Some(Self { proxy, permit, span, .. }) = guard else { return transfer.await };
        let mut transfer = pin!(transfer);
        // The permit has just been judged, and most transfers need no waiting.
        if let Poll::Ready(outcome) = poll_fn(|context| Poll::Ready(transfer.as_mut().poll(context))).await {
            return outcome;
        }
        tokio::select! {
        biased;
        reason = Box::pin(proxy.runtime.wait_revoked(permit, span.unwrap_or(TransferKind::Bounded))) => Err(ProxyError::Revoked(reason)),
        outcome = transfer => outcome,
        }
    }

    pub fn end(&mut self, failure: Option<&ProxyError>) {
        self.has_ended = true;
        let (runtime, client) = (&self.proxy.runtime, self.permit.request().address);
        match failure {
            None => {}
            Some(ProxyError::Revoked(_)) => runtime.audit().stream_ended(&self.permit),
            Some(failure @ (ProxyError::Upstream(_) | ProxyError::Truncated(_))) => {
                runtime.metrics().count_upstream_error();
                if self.span.is_some() {
                    self.resources.in_flight.record_error();
                }
                runtime.audit().failed("upstream_failed", &self.permit, client, failure);
            }
            Some(failure) => runtime.audit().failed(ABANDONED, &self.permit, client, failure),
        }
    }
}

impl Drop for TransferGuard {
    fn drop(&mut self) {
        if !self.has_ended {
            self.end(Some(&if self.span.is_some() {
                ProxyError::ClosedDuringResponse
            } else {
                ProxyError::ClosedBeforeResponse
            }));
        }
    }
}
