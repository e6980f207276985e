//! The reading half of a client's HTTP/1.1 connection, which is lent to a request's body while that arrives.

use std::future::poll_fn;
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::body::Body;
use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::sync::oneshot;

use crate::http1::{BODY_READ, Decoder, Framing, ReadError, Reader};

pub enum ReadState {
    /// The next byte starts a request.
    Ready(Reader),
    InBody(oneshot::Receiver<Self>),
    /// The body was dropped before its end, so no next request can be found.
    Desynced(Reader),
    Lost,
}

impl ReadState {
    /// `on_first_read` is told when the body is asked for, unless all of it has come already.
    pub fn open_body(
        mut reader: Reader,
        framing: Framing,
        on_first_read: Option<oneshot::Sender<()>>,
    ) -> (Self, Body) {
        match reader.take_whole_body(framing) {
            Some(whole) if whole.is_empty() => (Self::Ready(reader), Body::empty()),
            Some(whole) => (Self::Ready(reader), whole.into()),
            None => {
                let (lender, returned) = oneshot::channel();
                let body = RequestBody {
                    loan: Some((reader, lender)),
                    decoder: Decoder::new(framing),
                    on_first_read,
                };
                (Self::InBody(returned), Body::new(body))
            }
        }
    }

    /// Ready when the client has gone, so that nobody works on for it.
    pub fn poll_gone(&mut self, context: &mut Context<'_>) -> Poll<()> {
        ready!(self.poll_returned(context));
        if let Self::Ready(reader) = self { reader.poll_gone(context) } else { Poll::Pending }
    }

    /// Whether the body has been given up on, as far as is known now.
    pub fn is_desynced(&mut self) -> bool {
        if let Self::InBody(returned) = self
            && let Ok(state) = returned.try_recv()
        {
            *self = state;
        }
        matches!(self, Self::Desynced(_))
    }

    /// An upload may go on after its reply.
    pub async fn returned(&mut self) -> Self {
        poll_fn(|context| self.poll_returned(context)).await;
        mem::replace(self, Self::Lost)
    }

    fn poll_returned(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if let Self::InBody(returned) = self {
            *self = ready!(Pin::new(returned).poll(context)).unwrap_or(Self::Lost);
        }
        Poll::Ready(())
    }
}

struct RequestBody {
    /// Taken only when this is dropped.
    loan: Option<(Reader, oneshot::Sender<ReadState>)>,
    decoder: Decoder,
    on_first_read: Option<oneshot::Sender<()>>,
}

impl http_body::Body for RequestBody {
    type Data = Bytes;
    type Error = ReadError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, ReadError>>> {
        let this = self.get_mut();
        if let Some(listener) = this.on_first_read.take() {
            let _ = listener.send(());
        }
        let Some((reader, _)) = &mut this.loan else { return Poll::Ready(Some(Err(ReadError::Closed))) };
        reader.poll_frame(context, &mut this.decoder, BODY_READ).map(Result::transpose)
    }

    fn size_hint(&self) -> SizeHint {
        self.decoder.remaining().map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if let Some((reader, lender)) = self.loan.take() {
            // If the connection is no longer served, this closes it.
            let state = if self.decoder.is_done() { ReadState::Ready } else { ReadState::Desynced };
            let _ = lender.send(state(reader));
        }
    }
}
