//! The receiving half of a connection.

use std::any::Any;
use std::io;
use std::mem::{self, MaybeUninit};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use http_body::Frame;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};
use tokio::net::TcpStream;

use super::{Decoder, Framing, Malformed, Parse, ReadError, Writer};
use crate::net::Socket;

/// How much one read may bring.
const HEAD_READ: usize = 4 * 1024;
pub const BODY_READ: usize = 64 * 1024;

/// Past this, an unfinished head is parsed again only when its end has come. It is enough to spot another protocol.
const GLANCE: usize = 256;

pub struct Reader {
    socket: Box<dyn AsyncRead + Send + Sync + Unpin>,
    buffer: BytesMut,
    /// How far the end of the head has been looked for, so that a trickle does not cost quadratic time.
    searched: usize,
}

/// Plain TCP has halves that share no lock.
pub fn split(socket: Socket) -> (Reader, Writer) {
    if (&*socket as &dyn Any).is::<TcpStream>() {
        let Ok(stream) = (socket as Box<dyn Any>).downcast::<TcpStream>() else { unreachable!("it is one") };
        let (reading, writing) = stream.into_split();
        return (Reader::new(reading), Box::new(writing));
    }
    let (reading, writing) = tokio::io::split(socket);
    (Reader::new(reading), Box::new(writing))
}

impl Reader {
    pub fn new(socket: impl AsyncRead + Send + Sync + Unpin + 'static) -> Self {
        Self { socket: Box::new(socket), buffer: BytesMut::new(), searched: 0 }
    }

    /// Whether part of a next message has come. The blank line that some clients send after a body is none.
    pub fn has_unread(&self) -> bool {
        !matches!(self.buffer[..], [] | [b'\r'] | [b'\r', b'\n'])
    }

    pub fn starts_with(&self, bytes: &[u8]) -> bool {
        self.buffer.starts_with(bytes)
    }

    pub fn poll_head<H: Parse>(&mut self, context: &mut Context<'_>) -> Poll<Result<H, ReadError>> {
        if self.buffer.is_empty() {
            // Most heads come in one read, and need no buffer.
            let mut scratch = [const { MaybeUninit::uninit() }; HEAD_READ];
            let mut next = ReadBuf::uninit(&mut scratch);
            let read = ready!(self.poll_into(context, &mut next));
            if !has_more(read.map(|()| next.filled().len()))? {
                return Poll::Ready(Err(ReadError::Closed));
            }
            let whole = H::parse(next.filled()).ok().flatten();
            self.buffer = BytesMut::from(&next.filled()[whole.as_ref().map_or(0, |(_, length)| *length)..]);
            if let Some((head, _)) = whole {
                return Poll::Ready(Ok(head));
            }
        }
        loop {
            let blanks = self.buffer.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count();
            self.buffer.advance(blanks);
            let start = &self.buffer[..self.buffer.len().min(H::MAX_HEAD_SIZE)];
            if self.searched < start.len()
                && (self.searched < GLANCE || has_empty_line(start, self.searched))
                && let Some((head, length)) = H::parse(start)?
            {
                self.buffer.advance(length);
                self.searched = 0;
                return Poll::Ready(Ok(head));
            }
            self.searched = start.len();
            if self.searched == H::MAX_HEAD_SIZE {
                return Poll::Ready(Err(Malformed::HeadTooLarge(H::MAX_HEAD_SIZE).into()));
            }
            if !ready!(self.poll_fill(context, HEAD_READ))? {
                return Poll::Ready(Err(ReadError::Closed));
            }
        }
    }

    /// A short body has usually arrived with its head.
    pub fn take_whole_body(&mut self, framing: Framing) -> Option<Bytes> {
        match framing {
            Framing::Length(0) => Some(Bytes::new()),
            Framing::Length(length) if length == self.buffer.len() as u64 => {
                Some(mem::take(&mut self.buffer).freeze())
            }
            Framing::Length(length) if length < self.buffer.len() as u64 => {
                Some(self.buffer.split_to(length as usize).freeze())
            }
            _ => None,
        }
    }

    /// Reads at most `room` bytes ahead.
    pub fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
        decoder: &mut Decoder,
        room: usize,
    ) -> Poll<Result<Option<Frame<Bytes>>, ReadError>> {
        // What came with the head can leave in one write with what has come since. The next read meets any error again.
        if decoder.remaining() > Some(self.buffer.len() as u64) && !self.buffer.is_empty() {
            let _ = self.poll_fill(context, room);
        }
        loop {
            if let Poll::Ready(frame) = decoder.decode(&mut self.buffer)? {
                if decoder.is_done() {
                    // Lets go of the large buffer.
                    self.buffer = BytesMut::from(&self.buffer[..]);
                }
                return Poll::Ready(Ok(frame));
            }
            if !ready!(self.poll_fill(context, room))? {
                return Poll::Ready(decoder.ends_with_connection().then_some(None).ok_or(ReadError::Closed));
            }
        }
    }

    /// Between messages: ready once the other side has gone. If it sends more, its going is not noticed.
    pub fn poll_gone(&mut self, context: &mut Context<'_>) -> Poll<()> {
        while !self.has_unread() {
            if !ready!(self.poll_fill(context, HEAD_READ)).unwrap_or(false) {
                return Poll::Ready(());
            }
        }
        Poll::Pending
    }

    /// Between messages: ready once the other side has gone, or has sent anything.
    pub fn poll_unexpected_read(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if self.poll_gone(context).is_ready() || self.has_unread() { Poll::Ready(()) } else { Poll::Pending }
    }

    fn poll_fill(&mut self, context: &mut Context<'_>, room: usize) -> Poll<io::Result<bool>> {
        if room > HEAD_READ || !self.buffer.is_empty() {
            return poll_append(context, &mut self.socket, &mut self.buffer, room);
        }
        // Most of these reads find nothing.
        let mut scratch = [const { MaybeUninit::uninit() }; HEAD_READ];
        let mut next = ReadBuf::uninit(&mut scratch);
        let read = ready!(self.poll_into(context, &mut next));
        self.buffer = BytesMut::from(next.filled());
        Poll::Ready(has_more(read.map(|()| self.buffer.len())))
    }

    /// The buffer, which must be empty, is given back.
    #[inline]
    fn poll_into(&mut self, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        (self.buffer, self.searched) = (BytesMut::new(), 0);
        Pin::new(&mut *self.socket).poll_read(context, into)
    }
}

/// The bytes as they are, from the first that was not part of a message.
impl AsyncRead for Reader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.buffer.is_empty() {
            return Pin::new(&mut self.socket).poll_read(context, into);
        }
        let length = self.buffer.len().min(into.remaining());
        into.put_slice(&self.buffer.split_to(length));
        Poll::Ready(Ok(()))
    }
}

/// Whether one that follows another line ends at `from` or later. httparse takes a bare LF for a line's end too.
fn has_empty_line(bytes: &[u8], from: usize) -> bool {
    let mut line_feeds = memchr::memchr_iter(b'\n', &bytes[from..]);
    line_feeds.any(|index| matches!(bytes[..from + index], [.., b'\n'] | [.., b'\n', b'\r']))
}

/// Reads at most `room` bytes onto the end of `buffer`. False at the end of the connection.
///
/// While nothing comes, an empty buffer is given back, so that idle connections hold none.
pub fn poll_append(
    context: &mut Context<'_>,
    socket: &mut (impl AsyncRead + Unpin),
    buffer: &mut BytesMut,
    room: usize,
) -> Poll<io::Result<bool>> {
    // The last message may still be using the buffer's start. Its rest will do for now.
    if !buffer.try_reclaim(room) && buffer.capacity() - buffer.len() < room / 4 {
        buffer.reserve(room);
    }
    let read = pin!(socket.read_buf(&mut (&mut *buffer).limit(room))).poll(context);
    if read.is_pending() && buffer.is_empty() {
        *buffer = BytesMut::new();
    }
    read.map(has_more)
}

fn has_more(read: io::Result<usize>) -> io::Result<bool> {
    match read {
        // Many peers close TLS without saying so. Framing, where there is any, still shows a message that was cut.
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
        read => read.map(|count| count > 0),
    }
}
