//! The body of a reply to the client.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use axum::BoxError;
use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

type NextFrame = Option<Result<Frame<Bytes>, hyper::Error>>;

pub enum ReplyBody {
    /// Made by the gate.
    Own(axum::body::Body),
    /// The upstream's, complete.
    Whole(Option<Bytes>),
    /// The upstream's, still coming.
    Stream(Box<Stream>),
}

pub struct Stream {
    /// Taken from `rest` while finding out whether the body was whole.
    first: Option<NextFrame>,
    rest: Incoming,
    is_cut: Arc<AtomicBool>,
}

/// Makes a stream end in an error, so that the client cannot take a cut-off reply for a whole one.
pub struct Cutter(Option<Arc<AtomicBool>>);

impl Cutter {
    pub fn cut(&self) {
        if let Some(is_cut) = &self.0 {
            is_cut.store(true, Ordering::Release);
        }
    }
}

impl ReplyBody {
    /// Takes what has already arrived of `body`. `drive` moves the connection that feeds it.
    pub fn start(
        mut body: Incoming,
        context: &mut Context<'_>,
        drive: impl FnOnce(&mut Context<'_>),
    ) -> (Self, Cutter) {
        if body.is_end_stream() {
            return (Self::Whole(None), Cutter(None));
        }
        let mut first = Pin::new(&mut body).poll_frame(context);
        if first.is_pending() {
            drive(context);
            first = Pin::new(&mut body).poll_frame(context);
        }
        let first = match first {
            Poll::Ready(Some(Ok(frame))) if frame.is_data() && body.is_end_stream() => {
                return (Self::Whole(frame.into_data().ok()), Cutter(None));
            }
            Poll::Ready(next) => Some(next),
            Poll::Pending => None,
        };
        let is_cut: Arc<AtomicBool> = Arc::default();
        (Self::Stream(Box::new(Stream { first, rest: body, is_cut: is_cut.clone() })), Cutter(Some(is_cut)))
    }
}

impl Body for ReplyBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.get_mut() {
            Self::Own(body) => Pin::new(body).poll_frame(context).map_err(Into::into),
            Self::Whole(bytes) => Poll::Ready(bytes.take().map(|bytes| Ok(Frame::data(bytes)))),
            Self::Stream(stream) => {
                let next = stream
                    .first
                    .take()
                    .map_or_else(|| Pin::new(&mut stream.rest).poll_frame(context), Poll::Ready);
                if stream.is_cut.load(Ordering::Acquire) {
                    return Poll::Ready(Some(Err("the credential was revoked".into())));
                }
                next.map_err(Into::into)
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Own(body) => body.is_end_stream(),
            Self::Whole(bytes) => bytes.is_none(),
            Self::Stream(stream) => stream.first.is_none() && stream.rest.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Own(body) => body.size_hint(),
            Self::Whole(bytes) => SizeHint::with_exact(bytes.as_ref().map_or(0, Bytes::len) as u64),
            // The upstream's Content-Length, if it sent one, is passed on as a header.
            Self::Stream(_) => SizeHint::default(),
        }
    }
}
