//! Takes a body out of the bytes that have arrived. Chunks are read to the letter: every line ends in CRLF.

use std::mem;
use std::task::Poll;

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue};
use http_body::Frame;

use super::types::parse_number;
use super::{Framing, MAX_TRAILERS, Malformed};

const MAX_CHUNK_SIZE_LINE: usize = 4 * 1024;
const MAX_TRAILERS_SIZE: usize = 16 * 1024;

pub struct Decoder(Next);

enum Next {
    /// This many bytes, and no more body.
    Rest(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailer {
        so_far: Box<HeaderMap>,
        room: usize,
    },
}

impl Decoder {
    pub fn new(framing: Framing) -> Self {
        Self(match framing {
            Framing::Length(length) => Next::Rest(length),
            Framing::Chunked => Next::ChunkSize,
            Framing::UntilClose => Next::UntilClose,
        })
    }

    /// How many bytes are left, if that is known.
    pub fn remaining(&self) -> Option<u64> {
        if let Next::Rest(length) = self.0 { Some(length) } else { None }
    }

    pub fn is_done(&self) -> bool {
        self.remaining() == Some(0)
    }

    pub fn ends_with_connection(&self) -> bool {
        matches!(self.0, Next::UntilClose)
    }

    /// The next frame, or `None` at the end. Pending until `buffer` has more. What follows the body stays in it.
    pub fn decode(&mut self, buffer: &mut BytesMut) -> Result<Poll<Option<Frame<Bytes>>>, Malformed> {
        loop {
            let data = match &mut self.0 {
                Next::Rest(0) => return Ok(Poll::Ready(None)),
                _ if buffer.is_empty() => return Ok(Poll::Pending),
                Next::Chunk(0) => {
                    self.0 = Next::ChunkEnd;
                    continue;
                }
                Next::Rest(left) | Next::Chunk(left) => {
                    let length = usize::try_from(*left).unwrap_or(usize::MAX).min(buffer.len());
                    *left -= length as u64;
                    buffer.split_to(length)
                }
                Next::UntilClose => buffer.split(),
                Next::ChunkEnd => {
                    let Some(_) = line(buffer, 0)? else { return Ok(Poll::Pending) };
                    buffer.advance(2);
                    self.0 = Next::ChunkSize;
                    continue;
                }
                Next::ChunkSize => {
                    let Some(line) = line(buffer, MAX_CHUNK_SIZE_LINE)? else { return Ok(Poll::Pending) };
                    self.0 = match chunk_size(line).ok_or(Malformed::Chunk)? {
                        0 => Next::Trailer { so_far: Box::default(), room: MAX_TRAILERS_SIZE },
                        size => Next::Chunk(size),
                    };
                    buffer.advance(line.len() + 2);
                    continue;
                }
                Next::Trailer { so_far, room } => {
                    let Some(line) = line(buffer, *room)? else { return Ok(Poll::Pending) };
                    if line.is_empty() {
                        let trailers = mem::take(&mut **so_far);
                        buffer.advance(2);
                        self.0 = Next::Rest(0);
                        return Ok(Poll::Ready((!trailers.is_empty()).then(|| Frame::trailers(trailers))));
                    }
                    let (name, value) =
                        trailer(line).filter(|_| so_far.len() < MAX_TRAILERS).ok_or(Malformed::Chunk)?;
                    so_far.append(name, value);
                    *room -= line.len();
                    buffer.advance(line.len() + 2);
                    continue;
                }
            };
            return Ok(Poll::Ready(Some(Frame::data(data.freeze()))));
        }
    }
}

/// The line at the start of `buffer`, without its CRLF, once all of it is there.
fn line(buffer: &[u8], longest: usize) -> Result<Option<&[u8]>, Malformed> {
    let (line, rest) = buffer.split_at(memchr::memchr2(b'\r', b'\n', buffer).unwrap_or(buffer.len()));
    match rest {
        _ if line.len() > longest => Err(Malformed::Chunk),
        [] | [b'\r'] => Ok(None),
        [b'\r', b'\n', ..] => Ok(Some(line)),
        _ => Err(Malformed::Chunk),
    }
}

/// Extensions are dropped.
fn chunk_size(line: &[u8]) -> Option<u64> {
    let (digits, rest) = line.split_at(line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count());
    let after_blanks = rest.iter().find(|byte| !matches!(byte, b' ' | b'\t'));
    let has_control = rest.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t');
    parse_number(digits, 16).filter(|_| matches!(after_blanks, None | Some(b';')) && !has_control)
}

fn trailer(line: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_at(memchr::memchr(b':', line)?);
    HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(value[1..].trim_ascii()).ok())
}
