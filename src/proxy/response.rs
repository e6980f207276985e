//! The response that the server sends to a client, from an upstream or from the gate itself.

use axum::body::Body;
use axum::response::IntoResponse;

use super::TransferGuard;
use super::tunnel::Tunnel;
use crate::http1::ResponseHead;

/// A response, and what the server must do while and after sending it.
pub struct ProxyResponse {
    pub head: ResponseHead,
    pub body: Body,
    /// Set if the response is an upstream's.
    pub guard: Option<TransferGuard>,
    pub after: AfterResponse,
}

/// What happens to the client's connection after a response.
pub enum AfterResponse {
    Continue,
    /// After a 101 response.
    Tunnel(Tunnel),
    /// Access was revoked: close without waiting for the client.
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
