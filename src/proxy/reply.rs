//! What the server sends a client, whether it is the upstream's or the gate's own.

use axum::body::Body;
use axum::response::IntoResponse;

use super::Passage;
use super::tunnel::Tunnel;
use crate::http1::ReplyHead;

pub struct Reply {
    pub head: ReplyHead,
    pub body: Body,
    /// Set if the reply is the upstream's.
    pub passage: Option<Passage>,
    pub sequel: Sequel,
}

/// What becomes of the client's connection after a reply.
pub enum Sequel {
    Usual,
    /// With a 101.
    Tunnel(Tunnel),
    /// The caller has lost the right, and is not waited for.
    CutOff,
}

impl Reply {
    pub fn own(head: ReplyHead, body: Body) -> Self {
        Self { head, body, passage: None, sequel: Sequel::Usual }
    }
}

impl<R: IntoResponse> From<R> for Reply {
    fn from(response: R) -> Self {
        let (parts, body) = response.into_response().into_parts();
        Self::own(ReplyHead { status: parts.status, reason: None, headers: (&parts.headers).into() }, body)
    }
}
