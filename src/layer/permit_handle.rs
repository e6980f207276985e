//! A request's permit inside an app, and the bodies that end with it.

use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use axum::body::Body;
use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};

use crate::auth::{Permit, TransferKind};
use crate::pipeline::sanitize_trailers;
use crate::runtime::{InFlightGuard, Runtime};
use crate::web::BoxFuture;

#[derive(Clone)]
pub struct PermitHandle {
    pub runtime: Runtime,
    pub permit: Arc<Permit>,
    /// A WebSocket has no body to end with, so it lasts for as long as its handler keeps a clone of this.
    pub upgraded: Arc<OnceLock<InFlightGuard>>,
}

impl PermitHandle {
    pub async fn lapse(&self, span: TransferKind) {
        self.runtime.wait_revoked(&self.permit, span).await;
        self.runtime.audit().stream_ended(&self.permit);
    }

    pub fn guard_upload(&self, body: Body) -> Body {
        self.guard(body, TransferKind::Bounded, None)
    }

    pub fn guard_reply(&self, body: Body, in_flight: InFlightGuard) -> Body {
        let span =
            if body.size_hint().exact().is_some() { TransferKind::Bounded } else { TransferKind::Streaming };
        self.guard(body, span, Some(in_flight))
    }

    fn guard(&self, body: Body, span: TransferKind, in_flight: Option<InFlightGuard>) -> Body {
        if body.is_end_stream() {
            return body;
        }
        let (pass, of_upload) = (self.clone(), in_flight.is_none().then(|| self.clone()));
        let lapse: BoxFuture<'static, ()> = Box::pin(async move { pass.lapse(span).await });
        Body::new(RevocableBody { body, of_upload, in_flight, lapse: Some(lapse) })
    }
}

/// A body that fails once its permit has lapsed.
struct RevocableBody {
    body: Body,
    /// Set if it is the client's.
    of_upload: Option<PermitHandle>,
    in_flight: Option<InFlightGuard>,
    /// `None` once it has.
    lapse: Option<BoxFuture<'static, ()>>,
}

impl http_body::Body for RevocableBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        self.lapse.take_if(|lapse| lapse.as_mut().poll(context).is_ready());
        if self.lapse.is_none() {
            self.in_flight = None;
            return Poll::Ready(Some(Err(axum::Error::new("the credential was revoked"))));
        }
        let mut next = std::task::ready!(Pin::new(&mut self.body).poll_frame(context));
        if let Some(PermitHandle { runtime, permit, .. }) = &self.of_upload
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
