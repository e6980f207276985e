//! Takes each request's target out of the frames on their way to h2.
//!
//! h2 holds a target to `http::Uri`, and resets a request for `?query=up{job="db"}`, which curl sends as it is.
//! So h2 gets `*` in place of every target, and the real one waits in [`RawPaths`]. If it were lost, the request
//! would be refused. Nothing else in the bytes is changed or checked: all errors are h2's to find.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::hpack::PathExtractor;
use crate::http1::poll_append;
use crate::util::lock;

pub const MAX_FRAME_SIZE: usize = 16 * 1024;

const PREFACE_LENGTH: usize = 24;
const HEADER_LENGTH: usize = 9;
const HEADERS: u8 = 0x1;
const CONTINUATION: u8 = 0x9;
const PADDED: u8 = 0x8;
const PRIORITY: u8 = 0x20;

/// h2 reads all that has arrived before it hands out a request, and it drops some without a word.
const MAX_QUEUED_BYTES: usize = 4 * 1024 * 1024;
const OVERHEAD: usize = 64;

/// The targets of requests that h2 has not handed out yet, by stream.
#[derive(Clone, Default)]
pub struct RawPaths(Arc<Mutex<Waiting>>);

#[derive(Default)]
struct Waiting {
    targets: VecDeque<(u32, Bytes)>,
    bytes: usize,
}

impl RawPaths {
    /// Requests come in the order of their streams, so any earlier one that is still here was dropped.
    pub fn take(&self, stream: u32) -> Option<Bytes> {
        let mut waiting = lock(&self.0);
        while waiting.targets.front()?.0 < stream {
            waiting.pop();
        }
        if waiting.targets.front()?.0 == stream { waiting.pop() } else { None }
    }

    fn put(&self, stream: u32, target: Bytes) {
        let mut waiting = lock(&self.0);
        waiting.bytes += target.len() + OVERHEAD;
        waiting.targets.push_back((stream, target));
        while waiting.bytes > MAX_QUEUED_BYTES {
            waiting.pop();
        }
    }
}

impl Waiting {
    fn pop(&mut self) -> Option<Bytes> {
        let (_, target) = self.targets.pop_front()?;
        self.bytes -= target.len() + OVERHEAD;
        Some(target)
    }
}

struct FrameRewriter<S> {
    socket: S,
    buffer: BytesMut,
    /// How many bytes may go to h2 as they are, also of those still to come. A frame begins after them.
    cleared: usize,
    sieve: PathExtractor,
    targets: RawPaths,
}

/// `socket` as h2 is to see it.
pub fn wrap_io(
    socket: impl AsyncRead + AsyncWrite,
    targets: RawPaths,
) -> impl AsyncRead + AsyncWrite + Unpin {
    let ((socket, writing), sieve) = (tokio::io::split(socket), PathExtractor::default());
    tokio::io::join(
        FrameRewriter { socket, buffer: BytesMut::new(), cleared: PREFACE_LENGTH, sieve, targets },
        writing,
    )
}

impl<S> FrameRewriter<S> {
    /// Clears the frame at the start of the buffer. `None` if more of it must come first.
    fn clear_frame(&mut self) -> Option<()> {
        let mut header: [u8; HEADER_LENGTH] = *self.buffer.first_chunk()?;
        let [high, middle, low, kind, flags, stream @ ..] = header;
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        if !matches!(kind, HEADERS | CONTINUATION) || length > MAX_FRAME_SIZE {
            self.cleared = HEADER_LENGTH + length;
            return Some(());
        }
        let payload = self.buffer.get(HEADER_LENGTH..HEADER_LENGTH + length)?;
        let has = |flag: u8| kind == HEADERS && flags & flag != 0;
        let padding = payload.first().filter(|_| has(PADDED)).map_or(0, |&length| usize::from(length));
        let start = (usize::from(has(PADDED)) + 5 * usize::from(has(PRIORITY))).min(length);
        let end = length.saturating_sub(padding).max(start);

        let mut sifted = Vec::with_capacity(length);
        sifted.extend_from_slice(&payload[..start]);
        let stream = u32::from_be_bytes(stream) & !(1 << 31);
        self.sieve.rewrite(&payload[start..end], &mut sifted, |target| self.targets.put(stream, target));
        sifted.extend_from_slice(&payload[end..]);

        // It is never longer than it was, and is put where it ends as before.
        header[1..3].copy_from_slice(&(sifted.len() as u16).to_be_bytes());
        self.buffer.advance(length - sifted.len());
        self.cleared = HEADER_LENGTH + sifted.len();
        self.buffer[..HEADER_LENGTH].copy_from_slice(&header);
        self.buffer[HEADER_LENGTH..self.cleared].copy_from_slice(&sifted);
        Some(())
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for FrameRewriter<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, room) = (self.get_mut(), into.remaining());
        while into.remaining() > 0 {
            if !this.buffer.is_empty() && (this.cleared > 0 || this.clear_frame().is_some()) {
                let length = this.cleared.min(this.buffer.len()).min(into.remaining());
                into.put_slice(&this.buffer[..length]);
                this.buffer.advance(length);
                this.cleared -= length;
            } else if into.remaining() < room
                || !ready!(poll_append(context, &mut this.socket, &mut this.buffer, MAX_FRAME_SIZE))?
            {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
