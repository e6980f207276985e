//! Streams an HTTP/1.1 upstream's response body, with backpressure from the client.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, SizeHint};

use super::exchange::Exchange;
use super::{Proxy, ProxyError, TransferGuard};
use crate::http1::{Decoder, Framing};
use crate::message::FramePoll;

pub struct UpstreamBody {
    /// `None` once the response has ended.
    exchange: Option<(Exchange, ConnectionReuse)>,
    decoder: Decoder,
    max_read: usize,
}

/// What happens to the upstream connection when the response ends.
pub enum ConnectionReuse {
    Reuse(Arc<Proxy>),
    Close,
    /// An upstream may respond early and keep reading the request.
    FinishUpload(Box<TransferGuard>),
}

impl UpstreamBody {
    pub fn new(mut exchange: Exchange, framing: Framing, reuse: ConnectionReuse, max_read: usize) -> Self {
        exchange.request.shrink();
        let mut body = Self { exchange: Some((exchange, reuse)), decoder: Decoder::new(framing), max_read };
        if body.decoder.is_done() {
            body.finish();
        }
        body
    }

    fn finish(&mut self) {
        match self.exchange.take() {
            Some((exchange, ConnectionReuse::Reuse(proxy))) => proxy.pool.put(exchange.connection),
            Some((exchange, ConnectionReuse::FinishUpload(guard))) => {
                tokio::spawn(finish_upload(exchange, guard));
            }
            Some((_, ConnectionReuse::Close)) | None => {}
        }
    }
}

async fn finish_upload(mut exchange: Exchange, mut guard: Box<TransferGuard>) {
    // A stalled upload must not outlast its connection.
    let upload = poll_fn(|cx| match exchange.poll_upload(cx) {
        Poll::Pending => exchange.connection.reader.poll_unexpected_read(cx).map(Ok),
        outcome => outcome,
    });
    let outcome = TransferGuard::guard(Some(&guard), upload).await;
    guard.end(outcome.err().as_ref());
}

impl Body for UpstreamBody {
    type Data = Bytes;
    type Error = ProxyError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> FramePoll<ProxyError> {
        let this = self.get_mut();
        let Some((exchange, _)) = &mut this.exchange else { return Poll::Ready(None) };
        let next = exchange.connection.reader.poll_frame(cx, &mut this.decoder, this.max_read);
        let next = next.map_err(ProxyError::Truncated)?;
        if next.is_ready() {
            exchange.idle_timeout.note_progress();
        }
        if this.decoder.is_done() || matches!(next, Poll::Ready(None)) {
            this.finish();
        } else {
            let _ = exchange.poll_upload(cx)?;
        }
        next.map(|frame| frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.exchange.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.decoder.remaining().map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

/// The response's own guard logs the outcome, so the upload's guard ends silently.
impl Drop for UpstreamBody {
    fn drop(&mut self) {
        if let Some((_, ConnectionReuse::FinishUpload(guard))) = &mut self.exchange {
            guard.end(None);
        }
    }
}
