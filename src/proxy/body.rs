//! The body of a reply that is still coming from the upstream.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokio::sync::mpsc;

/// Enough for a short chunked reply and its end to reach the client in one write.
const FRAMES_IN_TRANSIT: usize = 3;

/// `None` ends the body. Dropped without that, it makes the body fail, so a cut-off reply cannot look whole.
pub type Feed = mpsc::Sender<Option<Frame<Bytes>>>;

pub struct Relayed {
    frames: mpsc::Receiver<Option<Frame<Bytes>>>,
    remaining: Option<u64>,
}

#[derive(Debug, thiserror::Error)]
#[error("the upstream's reply was cut off")]
pub struct CutOff;

impl Relayed {
    pub fn channel(length: Option<u64>) -> (Feed, Self) {
        let (feed, frames) = mpsc::channel(FRAMES_IN_TRANSIT);
        (feed, Self { frames, remaining: length })
    }
}

impl Body for Relayed {
    type Data = Bytes;
    type Error = CutOff;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, CutOff>>> {
        let Some(frame) = ready!(self.frames.poll_recv(context)) else {
            return Poll::Ready(Some(Err(CutOff)));
        };
        let length = frame.as_ref().and_then(Frame::data_ref).map_or(0, Bytes::len);
        self.remaining = self.remaining.map(|remaining| remaining.saturating_sub(length as u64));
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.remaining == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
