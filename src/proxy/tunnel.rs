//! A WebSocket: bytes both ways, as they come.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http_body::Frame;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::ProxyError;
use super::connection::Connection;
use crate::http1::{BODY_READ, Decoder, Encoder, Framing, ReadError, Reader, SendError, Writer};

/// How long a client has to close its side after the upstream has.
const HALF_CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Tunnel(pub(super) Box<Connection>);

impl Tunnel {
    pub async fn run(self, reader: Reader, writer: &mut Writer) -> Result<(), ProxyError> {
        // The rest of the connection, its descriptor's permit included, lives on in `self`.
        let (from_upstream, mut to_upstream) = (self.0.reader, self.0.writer);
        let mut inward = pin!(copy(reader, &mut to_upstream));
        let mut outward = pin!(copy(from_upstream, writer));
        tokio::select! {
            poured = &mut inward => {
                if matches!(poured, Err(SendError::Body(_))) {
                    return Err(ProxyError::ClosedDuringResponse);
                }
                outward.await.map_err(ProxyError::of_sending)
            }
            poured = &mut outward => {
                poured.map_err(ProxyError::of_sending)?;
                let _ = timeout(HALF_CLOSE_TIMEOUT, inward).await;
                Ok(())
            }
        }
    }
}

/// However the source ends, what came before is delivered.
async fn copy(source: Reader, sink: &mut Writer) -> Result<(), SendError> {
    let mut flow = Encoder::raw(Body::new(RawBody(source)));
    let poured = poll_fn(|context| flow.poll_send(context, sink)).await;
    if !matches!(poured, Err(SendError::Io(_))) {
        let _ = sink.shutdown().await;
    }
    poured
}

struct RawBody(Reader);

impl http_body::Body for RawBody {
    type Data = Bytes;
    type Error = ReadError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ReadError>>> {
        self.0.poll_frame(context, &mut Decoder::new(Framing::UntilClose), BODY_READ).map(Result::transpose)
    }
}
