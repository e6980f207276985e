//! HTTP/1.1 request bodies. A streaming body owns the connection's reader, and returns it when dropped.

use std::future::poll_fn;
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::body::Body;
use bytes::Bytes;
use http_body::SizeHint;
use tokio::sync::oneshot;

use crate::http1::{BODY_READ_SIZE, Decoder, Framing, ReadError, Reader};
use crate::message::FramePoll;

/// Fires when the body is first read, so that `100 Continue` can be sent. `None` if the client does not
/// expect that.
pub type FirstReadSignal = Option<oneshot::Sender<()>>;

/// Who holds the connection's reader, and whether another request can be read from it.
pub enum ReadState {
    /// The next byte starts a request.
    Ready(Reader),
    /// The request body holds the reader, and sends the next state when dropped.
    InBody(oneshot::Receiver<Self>),
    /// The body was dropped before its end, so the connection must close (RFC 9112 §9.3).
    Desynced(Reader),
    /// The reader is no longer available.
    Lost,
}

impl ReadState {
    /// Creates the request body. `on_first_read` triggers `100 Continue`: it is signalled when the body is first
    /// polled, unless the whole body is already buffered.
    pub fn open_body(mut reader: Reader, framing: Framing, on_first_read: FirstReadSignal) -> (Self, Body) {
        match reader.take_whole_body(framing) {
            Some(whole) if whole.is_empty() => (Self::Ready(reader), Body::empty()),
            Some(whole) => (Self::Ready(reader), whole.into()),
            None => {
                let (return_tx, return_rx) = oneshot::channel();
                let decoder = Decoder::new(framing);
                let body = RequestBody { inner: Some((reader, return_tx)), decoder, on_first_read };
                (Self::InBody(return_rx), Body::new(body))
            }
        }
    }

    /// Ready when the client has disconnected, so that its request can be cancelled.
    pub fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        ready!(self.poll_returned(cx));
        if let Self::Ready(reader) = self { reader.poll_closed(cx) } else { Poll::Pending }
    }

    /// Whether the body has already been dropped before its end. Does not wait.
    pub fn is_desynced(&mut self) -> bool {
        if let Self::InBody(return_rx) = self
            && let Ok(state) = return_rx.try_recv()
        {
            *self = state;
        }
        matches!(self, Self::Desynced(_))
    }

    /// Waits for the body to return the reader. An upload may continue after its response.
    pub async fn returned(&mut self) -> Self {
        poll_fn(|cx| self.poll_returned(cx)).await;
        mem::replace(self, Self::Lost)
    }

    fn poll_returned(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Self::InBody(return_rx) = self {
            *self = ready!(Pin::new(return_rx).poll(cx)).unwrap_or(Self::Lost);
        }
        Poll::Ready(())
    }
}

struct RequestBody {
    /// The reader and the channel that returns it. `None` only during `drop`.
    inner: Option<(Reader, oneshot::Sender<ReadState>)>,
    decoder: Decoder,
    on_first_read: FirstReadSignal,
}

impl http_body::Body for RequestBody {
    type Data = Bytes;
    type Error = ReadError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> FramePoll<ReadError> {
        let this = self.get_mut();
        if let Some(sender) = this.on_first_read.take() {
            let _ = sender.send(());
        }
        let Some((reader, _)) = &mut this.inner else { return Poll::Ready(Some(Err(ReadError::Closed))) };
        reader.poll_frame(cx, &mut this.decoder, BODY_READ_SIZE).map(Result::transpose)
    }

    fn size_hint(&self) -> SizeHint {
        self.decoder.remaining().map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if let Some((reader, return_tx)) = self.inner.take() {
            // If the connection's task has ended, the send fails and drops the reader.
            let state = if self.decoder.is_done() { ReadState::Ready } else { ReadState::Desynced };
            let _ = return_tx.send(state(reader));
        }
    }
}
