//! The body of a reply that is still coming from the upstream. It is read only as fast as the client takes it.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use super::exchange::Exchange;
use super::{Failure, Passage, Proxy};
use crate::http1::{Decoder, Framing};

pub struct Relayed {
    /// Until the reply has ended.
    exchange: Option<(Exchange, Afterwards)>,
    decoder: Decoder,
    largest_read: usize,
}

/// What becomes of the connection to the upstream at the end of the reply.
pub enum Afterwards {
    Reuse(Arc<Proxy>),
    Close,
    /// An upstream may reply early and read on.
    FinishUpload(Box<Passage>),
}

impl Relayed {
    pub fn new(
        mut exchange: Exchange,
        framing: Framing,
        afterwards: Afterwards,
        largest_read: usize,
    ) -> Self {
        exchange.request.shrink();
        let mut body =
            Self { exchange: Some((exchange, afterwards)), decoder: Decoder::new(framing), largest_read };
        if body.decoder.is_done() {
            body.finish();
        }
        body
    }

    fn finish(&mut self) {
        match self.exchange.take() {
            Some((exchange, Afterwards::Reuse(proxy))) => proxy.pool.put(exchange.connection),
            Some((exchange, Afterwards::FinishUpload(passage))) => {
                tokio::spawn(finish_upload(exchange, passage));
            }
            Some((_, Afterwards::Close)) | None => {}
        }
    }
}

async fn finish_upload(mut exchange: Exchange, mut passage: Box<Passage>) {
    // A stalled upload must not outlast its connection.
    let upload = poll_fn(|context| match exchange.poll_upload(context) {
        Poll::Pending => exchange.connection.reader.poll_disturbed(context).map(Ok),
        outcome => outcome,
    });
    let outcome = Passage::guard(Some(&passage), upload).await;
    passage.end(outcome.err().as_ref());
}

impl Body for Relayed {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let this = self.get_mut();
        let Some((exchange, _)) = &mut this.exchange else { return Poll::Ready(None) };
        let next = exchange.connection.reader.poll_frame(context, &mut this.decoder, this.largest_read);
        let next = next.map_err(Failure::CutShort)?;
        if next.is_ready() {
            exchange.stall.note_progress();
        }
        if this.decoder.is_done() || matches!(next, Poll::Ready(None)) {
            this.finish();
        } else {
            let _ = exchange.poll_upload(context)?;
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

/// The reply's own passage says what happened.
impl Drop for Relayed {
    fn drop(&mut self) {
        if let Some((_, Afterwards::FinishUpload(passage))) = &mut self.exchange {
            passage.end(None);
        }
    }
}
