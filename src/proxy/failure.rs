//! Why a request that passed the gate got no reply from the upstream.

use http::StatusCode;

use crate::api::Problem;
use crate::gate::Refusal;
use crate::http1::ReadError;
use crate::net::NetError;

pub enum Failure {
    Upstream(UpstreamError),
    Lapsed(Refusal),
    /// The client's fault.
    RequestBody,
}

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error(transparent)]
    Net(#[from] NetError),
    #[error(transparent)]
    Reply(#[from] ReadError),
    #[error("it switched to a protocol that was not asked for")]
    UnaskedUpgrade,
    #[error("at the limit of open connections; raise the descriptor limit")]
    NoDescriptor,
}

impl<E: Into<UpstreamError>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Upstream(error.into())
    }
}

impl UpstreamError {
    /// The details stay in the log: a public path must not tell strangers about the network behind the gate.
    pub fn to_problem(&self) -> Problem {
        match self {
            Self::Net(NetError::Timeout) => Problem::new(
                StatusCode::GATEWAY_TIMEOUT,
                "gateway_timeout",
                "The upstream took no connection within 10 s.",
            ),
            Self::NoDescriptor => Problem::overloaded(),
            _ => Problem::new(
                StatusCode::BAD_GATEWAY,
                "bad_gateway",
                "The upstream did not answer; the gate's log says why.",
            ),
        }
    }
}
