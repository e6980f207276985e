//! Holds a request's permit inside an app, and ends its bodies when access is revoked.

use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use axum::body::Body;
use bytes::Bytes;
use http_body::{Body as _, SizeHint};

use crate::auth::{Permit, TransferKind};
use crate::message::FramePoll;
use crate::pipeline::sanitize_trailers;
use crate::runtime::{InFlightGuard, Runtime};
use crate::web::BoxFuture;

#[derive(Clone)]
pub struct PermitHandle {
    pub runtime: Runtime,
    pub permit: Arc<Permit>,
    /// A WebSocket has no body, so it counts as in flight for as long as its handler keeps a clone of this handle.
    pub upgraded: Arc<OnceLock<InFlightGuard>>,
}

impl PermitHandle {
    pub async fn wait_revoked(&self, kind: TransferKind) {
        self.runtime.wait_revoked(&self.permit, kind).await;
        self.runtime.audit.stream_ended(&self.permit);
    }

    pub fn guard_upload(&self, body: Body) -> Body {
        self.guard(body, TransferKind::Bounded, None)
    }

    pub fn guard_response(&self, body: Body, in_flight: InFlightGuard) -> Body {
        let kind =
            if body.size_hint().exact().is_some() { TransferKind::Bounded } else { TransferKind::Streaming };
        self.guard(body, kind, Some(in_flight))
    }

    fn guard(&self, body: Body, kind: TransferKind, in_flight: Option<InFlightGuard>) -> Body {
        if body.is_end_stream() {
            return body;
        }
        let (handle, upload_handle) = (self.clone(), in_flight.is_none().then(|| self.clone()));
        let revoked: BoxFuture<'static, ()> = Box::pin(async move { handle.wait_revoked(kind).await });
        Body::new(RevocableBody { body, upload_handle, in_flight, revoked: Some(revoked) })
    }
}

/// A body that fails once its permit is revoked.
struct RevocableBody {
    body: Body,
    /// Set for a request body, whose trailers are sanitized.
    upload_handle: Option<PermitHandle>,
    in_flight: Option<InFlightGuard>,
    /// Completes on revocation, and is `None` from then on.
    revoked: Option<BoxFuture<'static, ()>>,
}

impl http_body::Body for RevocableBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> FramePoll<axum::Error> {
        self.revoked.take_if(|revoked| revoked.as_mut().poll(cx).is_ready());
        if self.revoked.is_none() {
            self.in_flight = None;
            return Poll::Ready(Some(Err(axum::Error::new("the credential was revoked"))));
        }
        let mut next = std::task::ready!(Pin::new(&mut self.body).poll_frame(cx));
        if let Some(PermitHandle { runtime, permit, .. }) = &self.upload_handle
            && let Some(trailers) = next.as_mut().and_then(|frame| frame.as_mut().ok()?.trailers_mut())
        {
            sanitize_trailers(trailers, &runtime.snapshot(), permit);
        }
        Poll::Ready(next)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
