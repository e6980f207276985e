//! The body of an HTTP/2 request. The client may send more only as fast as this is read.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::body::Body;
use bytes::Bytes;
use h2::RecvStream;
use http_body::{Frame, SizeHint};
use tokio::sync::oneshot;

pub struct H2RequestBody {
    /// Taken only when this is dropped.
    loan: Option<(RecvStream, oneshot::Sender<RecvStream>)>,
    /// h2 holds the client to it.
    remaining: Option<u64>,
    on_first_read: Option<oneshot::Sender<()>>,
}

impl H2RequestBody {
    /// The receiver gets the stream back when the body is no longer wanted.
    pub fn open(
        stream: RecvStream,
        length: Option<u64>,
        on_first_read: Option<oneshot::Sender<()>>,
    ) -> (Body, Option<oneshot::Receiver<RecvStream>>) {
        if stream.is_end_stream() {
            return (Body::empty(), None);
        }
        let (lender, returned) = oneshot::channel();
        (Body::new(Self { loan: Some((stream, lender)), remaining: length, on_first_read }), Some(returned))
    }
}

/// Throws away the rest of a body.
pub async fn discard(mut stream: RecvStream) {
    while let Some(Ok(data)) = stream.data().await {
        let _ = stream.flow_control().release_capacity(data.len());
    }
}

impl http_body::Body for H2RequestBody {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let this = self.get_mut();
        if let Some(listener) = this.on_first_read.take() {
            let _ = listener.send(());
        }
        let Some((stream, _)) = &mut this.loan else { return Poll::Ready(None) };
        let Some(data) = ready!(stream.poll_data(context)?) else {
            return stream
                .poll_trailers(context)
                .map(|trailers| trailers.map(|some| some.map(Frame::trailers)).transpose());
        };
        stream.flow_control().release_capacity(data.len())?;
        this.remaining = this.remaining.map(|remaining| remaining.saturating_sub(data.len() as u64));
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.loan.as_ref().is_none_or(|(stream, _)| stream.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

impl Drop for H2RequestBody {
    fn drop(&mut self) {
        if let Some((stream, lender)) = self.loan.take() {
            let _ = lender.send(stream);
        }
    }
}
