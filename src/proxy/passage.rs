//! A request's permit from the moment it is forwarded until its reply has left, and the log line if that goes wrong.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use super::{Downstream, Failure, Proxy, Share};
use crate::decision::{Permit, Refusal, Span};
use crate::gate::{ABANDONED, Stay};
use crate::reply::Style;

/// Whoever carries the request must [`end`](Self::end) this. Dropping it says that the client left.
#[derive(Clone)]
pub struct Passage {
    pub(super) proxy: Arc<Proxy>,
    pub permit: Arc<Permit>,
    pub(super) held: Arc<Held>,
    /// Known once the reply has begun.
    pub(super) span: Option<Span>,
    /// Counts towards how busy its upstream is.
    pub(super) seat: Option<Arc<()>>,
    pub style: Style,
    has_ended: bool,
}

/// What a request gives up when the last part of its transfer has ended.
pub(super) struct Held {
    pub stay: Stay,
    pub share: Share,
}

impl Passage {
    pub(super) fn new(
        proxy: Arc<Proxy>,
        (permit, stay): (Permit, Stay),
        downstream: &Downstream,
        style: Style,
    ) -> Self {
        let held = Arc::new(Held { stay, share: downstream.share.clone() });
        Self { proxy, permit: Arc::new(permit), held, span: None, seat: None, style, has_ended: false }
    }

    /// For the next to carry the request. Dropping this one then says nothing.
    pub(super) fn hand_over(&mut self) -> Self {
        let next = self.clone();
        self.seat = None;
        self.has_ended = true;
        next
    }

    /// For a part of the transfer whose end another reports.
    pub(super) fn silent_copy(&self) -> Self {
        let mut copy = self.clone();
        copy.has_ended = true;
        copy
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        self.proxy.gate.still_allows(&self.permit, Span::Call)
    }

    /// Runs `transfer` for as long as the permit holds. With no passage, it is one of the gate's own replies.
    pub async fn guard<T>(
        passage: Option<&Self>,
        transfer: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let Some(Self { proxy, permit, span, .. }) = passage else { return transfer.await };
        let mut transfer = pin!(transfer);
        // The permit has just been judged, and most transfers need no waiting.
        if let Poll::Ready(outcome) = poll_fn(|context| Poll::Ready(transfer.as_mut().poll(context))).await {
            return outcome;
        }
        tokio::select! {
        biased;
        refusal = Box::pin(proxy.gate.lapse_of(permit, span.unwrap_or(Span::Call))) => Err(Failure::Lapsed(refusal)),
        outcome = transfer => outcome,
        }
    }

    pub fn end(&mut self, failure: Option<&Failure>) {
        self.has_ended = true;
        let (gate, client) = (&self.proxy.gate, self.permit.question().address);
        match failure {
            None => {}
            Some(Failure::Lapsed(_)) => gate.audit().stream_ended(&self.permit),
            Some(failure @ (Failure::Upstream(_) | Failure::CutShort(_))) => {
                gate.metrics().count_upstream_error();
                if self.span.is_some() {
                    self.held.stay.failed();
                }
                gate.audit().failed("upstream_failed", &self.permit, client, failure);
            }
            Some(failure) => gate.audit().failed(ABANDONED, &self.permit, client, failure),
        }
    }
}

impl Drop for Passage {
    fn drop(&mut self) {
        if !self.has_ended {
            self.end(Some(&if self.span.is_some() { Failure::LeftReading } else { Failure::LeftWaiting }));
        }
    }
}
