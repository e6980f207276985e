//! Decodes a message body from buffered input.
//!
//! Chunked encoding (RFC 9112 §7.1) is parsed strictly. Every line must end in CRLF: the bare LF that is
//! tolerated in a head would allow request smuggling here.

use std::mem;
use std::task::Poll;

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue};
use http_body::Frame;

use super::types::parse_number;
use super::{Framing, MAX_TRAILERS, Malformed};

/// Bounds chunk extensions, as RFC 9112 §7.1.1 advises.
const MAX_CHUNK_LINE: usize = 4 * 1024;
const MAX_TRAILERS_SIZE: usize = 16 * 1024;

/// The incremental decoder of one body.
pub struct Decoder(DecodeState);

enum DecodeState {
    /// The body ends after this many more bytes. `Length(0)` is the final state of a chunked body too.
    Length(u64),
    UntilClose,
    ChunkSize,
    ChunkData(u64),
    /// The CRLF after a chunk's data.
    ChunkEnd,
    /// The trailer section (RFC 9112 §7.1.2). `budget` is the number of bytes still allowed.
    Trailers {
        fields: Box<HeaderMap>,
        budget: usize,
    },
}

impl Decoder {
    pub fn new(framing: Framing) -> Self {
        Self(match framing {
            Framing::Length(length) => DecodeState::Length(length),
            Framing::Chunked => DecodeState::ChunkSize,
            Framing::UntilClose => DecodeState::UntilClose,
        })
    }

    /// The number of body bytes still to come, if known.
    pub fn remaining(&self) -> Option<u64> {
        if let DecodeState::Length(length) = self.0 { Some(length) } else { None }
    }

    pub fn is_done(&self) -> bool {
        self.remaining() == Some(0)
    }

    pub fn is_close_delimited(&self) -> bool {
        matches!(self.0, DecodeState::UntilClose)
    }

    /// Returns the next frame, `None` at the end of the body, or `Pending` if `buffer` needs more input. Bytes
    /// after the body stay in `buffer`.
    pub fn decode(&mut self, buffer: &mut BytesMut) -> Result<Poll<Option<Frame<Bytes>>>, Malformed> {
        loop {
            let data = match &mut self.0 {
                DecodeState::Length(0) => return Ok(Poll::Ready(None)),
                _ if buffer.is_empty() => return Ok(Poll::Pending),
                DecodeState::ChunkData(0) => {
                    self.0 = DecodeState::ChunkEnd;
                    continue;
                }
                DecodeState::Length(remaining) | DecodeState::ChunkData(remaining) => {
                    let length = usize::try_from(*remaining).unwrap_or(usize::MAX).min(buffer.len());
                    *remaining -= length as u64;
                    buffer.split_to(length)
                }
                DecodeState::UntilClose => buffer.split(),
                DecodeState::ChunkEnd => {
                    let Some(_) = peek_line(buffer, 0)? else { return Ok(Poll::Pending) };
                    buffer.advance(2);
                    self.0 = DecodeState::ChunkSize;
                    continue;
                }
                DecodeState::ChunkSize => {
                    let Some(line) = peek_line(buffer, MAX_CHUNK_LINE)? else {
                        return Ok(Poll::Pending);
                    };
                    self.0 = match parse_chunk_size(line).ok_or(Malformed::Chunk)? {
                        0 => DecodeState::Trailers { fields: Box::default(), budget: MAX_TRAILERS_SIZE },
                        size => DecodeState::ChunkData(size),
                    };
                    buffer.advance(line.len() + 2);
                    continue;
                }
                DecodeState::Trailers { fields, budget } => {
                    let Some(line) = peek_line(buffer, *budget)? else { return Ok(Poll::Pending) };
                    if line.is_empty() {
                        let trailers = mem::take(&mut **fields);
                        buffer.advance(2);
                        self.0 = DecodeState::Length(0);
                        return Ok(Poll::Ready((!trailers.is_empty()).then(|| Frame::trailers(trailers))));
                    }
                    if fields.len() >= MAX_TRAILERS {
                        return Err(Malformed::Chunk);
                    }
                    let (name, value) = parse_trailer(line).ok_or(Malformed::Chunk)?;
                    fields.append(name, value);
                    *budget -= line.len();
                    buffer.advance(line.len() + 2);
                    continue;
                }
            };
            return Ok(Poll::Ready(Some(Frame::data(data.freeze()))));
        }
    }
}

/// Returns the first line of `buffer` without its CRLF, or `None` if the line is incomplete.
fn peek_line(buffer: &[u8], max_length: usize) -> Result<Option<&[u8]>, Malformed> {
    let (line, rest) = buffer.split_at(memchr::memchr2(b'\r', b'\n', buffer).unwrap_or(buffer.len()));
    match rest {
        _ if line.len() > max_length => Err(Malformed::Chunk),
        [] | [b'\r'] => Ok(None),
        [b'\r', b'\n', ..] => Ok(Some(line)),
        _ => Err(Malformed::Chunk),
    }
}

/// Chunk extensions are ignored (RFC 9112 §7.1.1) and never forwarded. More lenient than the grammar: whitespace
/// may follow the size, and an extension is only checked for control characters.
fn parse_chunk_size(line: &[u8]) -> Option<u64> {
    let (digits, rest) = line.split_at(line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count());
    let after_whitespace = rest.iter().find(|byte| !matches!(byte, b' ' | b'\t'));
    let has_control = rest.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t');
    let is_valid = matches!(after_whitespace, None | Some(b';')) && !has_control;
    if is_valid { parse_number(digits, 16) } else { None }
}

fn parse_trailer(line: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_at(memchr::memchr(b':', line)?);
    HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(value[1..].trim_ascii()).ok())
}
