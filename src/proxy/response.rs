//! What the server sends a client, whether it is the upstream's or the gate's own.

use axum::body::Body;
use axum::response::IntoResponse;

use super::TransferGuard;
use super::tunnel::Tunnel;
use crate::http1::ResponseHead;

pub struct ProxyResponse {
    pub head: ResponseHead,
    pub body: Body,
    /// Set if the reply is the upstream's.
    pub guard: Option<TransferGuard>,
    pub after: AfterResponse,
}

/// What becomes of the client's connection after a reply.
pub enum AfterResponse {
    Continue,
    /// With a 101.
    Tunnel(Tunnel),
    /// The caller has lost the right, and is not waited for.
    Abort,
}

impl ProxyResponse {
    pub fn own(head: ResponseHead, body: Body) -> Self {
        Self { head, body, guard: None, after: AfterResponse::Continue }
    }
}

impl<R: IntoResponse> From<R> for ProxyResponse {
    fn from(response: R) -> Self {
        let (parts, body) = response.into_response().into_parts();
        Self::own(ResponseHead { status: parts.status, reason: None, headers: (&parts.headers).into() }, body)
    }
}
