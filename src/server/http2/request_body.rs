//! HTTP/2 request bodies. Flow control credit is released only as the body is read, which applies backpressure to
//! the client (RFC 9113 §6.9).

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::body::Body;
use bytes::Bytes;
use h2::RecvStream;
use http_body::{Frame, SizeHint};
use tokio::sync::oneshot;

use crate::message::FramePoll;
use crate::server::request_body::FirstReadSignal;

pub struct H2RequestBody {
    /// The stream and the channel that returns it. `None` only during `drop`.
    inner: Option<(RecvStream, oneshot::Sender<RecvStream>)>,
    /// The rest of the Content-Length, which h2 enforces (RFC 9113 §8.1.1).
    remaining: Option<u64>,
    on_first_read: FirstReadSignal,
}

impl H2RequestBody {
    /// Returns the body, and a receiver that gets the stream back when the body is dropped.
    pub fn open(
        stream: RecvStream,
        length: Option<u64>,
        on_first_read: FirstReadSignal,
    ) -> (Body, Option<oneshot::Receiver<RecvStream>>) {
        if stream.is_end_stream() {
            return (Body::empty(), None);
        }
        let (return_tx, return_rx) = oneshot::channel();
        let body = Self { inner: Some((stream, return_tx)), remaining: length, on_first_read };
        (Body::new(body), Some(return_rx))
    }
}

/// Reads and discards the rest of a body.
pub async fn discard(mut stream: RecvStream) {
    while let Some(Ok(data)) = stream.data().await {
        let _ = stream.flow_control().release_capacity(data.len());
    }
}

impl http_body::Body for H2RequestBody {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> FramePoll<h2::Error> {
        let this = self.get_mut();
        if let Some(sender) = this.on_first_read.take() {
            let _ = sender.send(());
        }
        let Some((stream, _)) = &mut this.inner else { return Poll::Ready(None) };
        let Some(data) = ready!(stream.poll_data(cx)?) else {
            let trailers = ready!(stream.poll_trailers(cx)?);
            return Poll::Ready(trailers.map(Frame::trailers).map(Ok));
        };
        stream.flow_control().release_capacity(data.len())?;
        this.remaining = this.remaining.map(|remaining| remaining.saturating_sub(data.len() as u64));
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.inner.as_ref().is_none_or(|(stream, _)| stream.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

impl Drop for H2RequestBody {
    fn drop(&mut self) {
        if let Some((stream, return_tx)) = self.inner.take() {
            let _ = return_tx.send(stream);
        }
    }
}
