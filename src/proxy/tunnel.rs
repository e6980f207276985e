//! Tunnels a WebSocket by copying bytes in both directions.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Context;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::ProxyError;
use super::connection::Connection;
use crate::http1::{BODY_READ_SIZE, Decoder, Encoder, Framing, ReadError, Reader, SendError, Writer};
use crate::message::FramePoll;

/// How long a client has to close its side after the upstream has.
const HALF_CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// An upstream connection that has switched protocols.
pub struct Tunnel(pub(super) Box<Connection>);

impl Tunnel {
    pub async fn run(self, reader: Reader, writer: &mut Writer) -> Result<(), ProxyError> {
        // The rest of the connection, its descriptor's permit included, lives on in `self`.
        let (from_upstream, mut to_upstream) = (self.0.reader, self.0.writer);
        let mut to_backend = pin!(copy(reader, &mut to_upstream));
        let mut to_client = pin!(copy(from_upstream, writer));
        tokio::select! {
            copied = &mut to_backend => {
                if matches!(copied, Err(SendError::Body(_))) {
                    return Err(ProxyError::ClosedDuringResponse);
                }
                to_client.await.map_err(ProxyError::from_send_error)
            }
            copied = &mut to_client => {
                copied.map_err(ProxyError::from_send_error)?;
                let _ = timeout(HALF_CLOSE_TIMEOUT, to_backend).await;
                Ok(())
            }
        }
    }
}

/// Copies until `source` ends. Bytes that came before an error are still delivered.
async fn copy(source: Reader, sink: &mut Writer) -> Result<(), SendError> {
    let mut encoder = Encoder::raw(Body::new(RawBody(source)));
    let copied = poll_fn(|cx| encoder.poll_send(cx, sink)).await;
    if !matches!(copied, Err(SendError::Io(_))) {
        let _ = sink.shutdown().await;
    }
    copied
}

struct RawBody(Reader);

impl http_body::Body for RawBody {
    type Data = Bytes;
    type Error = ReadError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> FramePoll<ReadError> {
        self.0.poll_frame(cx, &mut Decoder::new(Framing::UntilClose), BODY_READ_SIZE).map(Result::transpose)
    }
}
