//! What reading and writing messages have in common.

use std::any::Any;
use std::future::poll_fn;
use std::io;
use std::task::Poll;

use http::StatusCode;
use tokio::io::AsyncWrite;

use crate::message::Headers;

pub const MAX_HEADERS: usize = 1000;
pub const MAX_TRAILERS: usize = 100;

pub type Writer = Box<dyn Sink>;

pub trait Sink: Any + AsyncWrite + Send + Sync + Unpin {}

impl<W: Any + AsyncWrite + Send + Sync + Unpin> Sink for W {}

pub struct ResponseHead {
    pub status: StatusCode,
    /// If it is not the usual one for the status.
    pub reason: Option<Box<str>>,
    pub headers: Headers,
}

/// How the end of a body is found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Malformed {
    #[error("the head is not valid HTTP/1.1")]
    Head,
    #[error("the head is over the limit of {} KiB", .0 / 1024)]
    HeadTooLarge(usize),
    #[error("the head has over {MAX_HEADERS} fields")]
    TooManyFields,
    #[error("Content-Length and Transfer-Encoding do not give the body one clear length")]
    Length,
    #[error("the body has a transfer coding other than chunked")]
    Coding,
    #[error("the body is not valid chunked encoding")]
    Chunk,
}

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the connection closed before the message was complete")]
    Closed,
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

/// Lets the thread's other ready tasks run first. Awaited before a write, it groups the work of a busy thread:
/// all the parsing and deciding, then all the system calls. Each then finds the CPU's caches warm.
pub async fn yield_batch() {
    // tokio's `yield_now` would also ask the kernel for new events, and mix the two again.
    let mut has_waited = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

pub fn allows_body(status: StatusCode) -> bool {
    !(status.is_informational() || status == StatusCode::NO_CONTENT || status == StatusCode::NOT_MODIFIED)
}

#[inline(always)]
pub fn put<const N: usize>(buffer: &mut Vec<u8>, pieces: [&[u8]; N]) {
    for piece in pieces {
        buffer.extend_from_slice(piece);
    }
}

/// Digits alone. The standard parser would also take a sign.
pub fn parse_number(digits: &[u8], radix: u32) -> Option<u64> {
    let append = |number: u64, &digit: &u8| {
        number.checked_mul(radix.into())?.checked_add(char::from(digit).to_digit(radix)?.into())
    };
    digits.iter().try_fold(0, append).filter(|_| !digits.is_empty())
}
