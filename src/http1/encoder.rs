//! A request or a reply on its way out.

use std::io::{self, IoSlice, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::body::Body;
use bytes::{Buf, Bytes};
use http::HeaderMap;
use http_body::{Body as _, Frame};
use tokio::io::AsyncWrite;

use super::types::put;
use super::{Framing, Writer};
use crate::message::split_list;

/// No more of the body is taken while this much waits to be written.
const ENOUGH: usize = 64 * 1024;
/// A part of the body this large is written from where it lies.
const NOT_WORTH_COPYING: usize = 8 * 1024;

/// A recipient that merged these into the head would frame, route or cache the message otherwise.
pub const NEVER_TRAILERS: [&str; 12] = [
    "authorization",
    "cache-control",
    "content-encoding",
    "content-length",
    "content-range",
    "content-type",
    "host",
    "max-forwards",
    "set-cookie",
    "te",
    "trailer",
    "transfer-encoding",
];

#[derive(Debug)]
pub enum SendError {
    /// The body failed, or was not as long as it said.
    Body(axum::Error),
    Io(io::Error),
}

pub struct Encoder {
    buffer: Vec<u8>,
    /// How much of a request's first buffer comes before its framing.
    addressing: usize,
    /// How much of `buffer` has left.
    written: usize,
    /// What is left of the large part that follows `buffer`.
    large: Bytes,
    /// How much of the whole message has.
    sent: u64,
    /// Dropped as soon as all of it is taken.
    body: Option<Body>,
    failure: Option<axum::Error>,
    /// A length counts down.
    framing: Framing,
    announced_trailers: Vec<u8>,
}

impl Encoder {
    /// `head` must announce `framing`. Of the body's trailers, only those that `announced_trailers` lists are sent.
    pub(super) fn new(head: Vec<u8>, body: Body, framing: Framing, announced_trailers: Vec<u8>) -> Self {
        let body = (framing != Framing::Length(0)).then_some(body);
        Self {
            buffer: head,
            addressing: 0,
            written: 0,
            large: Bytes::new(),
            sent: 0,
            body,
            failure: None,
            framing,
            announced_trailers,
        }
    }

    pub(super) fn addressed_by(self, addressing: usize) -> Self {
        Self { addressing, ..self }
    }

    pub(super) fn replace_addressing(&mut self, text: Vec<u8>) {
        let old = std::mem::replace(&mut self.addressing, text.len());
        self.buffer.splice(..old, text);
    }

    /// The bytes as they come, with no head.
    pub fn raw(body: Body) -> Self {
        Self::new(Vec::new(), body, Framing::UntilClose, Vec::new())
    }

    /// While this is 0, the message can still go to another connection.
    pub fn sent(&self) -> u64 {
        self.sent
    }

    /// Whether only closing the connection tells the recipient where the body ends.
    pub fn ends_with_connection(&self) -> bool {
        self.framing == Framing::UntilClose
    }

    /// Whether all that there is has left, and it is for the body's source to go on.
    pub fn awaits_body(&self) -> bool {
        self.body.is_some() && self.is_written()
    }

    /// Whether all of it can be written without waiting for its source.
    pub fn is_buffered(&mut self, context: &mut Context<'_>) -> bool {
        self.take_from_body(context);
        self.body.is_none() && self.failure.is_none()
    }

    fn is_written(&self) -> bool {
        self.written == self.buffer.len() && self.large.is_empty()
    }

    /// Makes it ready to be sent again, unless some of what left is no longer at hand.
    pub fn rewind(&mut self) -> bool {
        let is_whole = self.sent == self.written as u64;
        if is_whole {
            (self.written, self.sent) = (0, 0);
        }
        is_whole
    }

    /// Frees what has left, which then cannot be sent again.
    pub fn shrink(&mut self) {
        if self.written == self.buffer.len() {
            (self.buffer, self.written) = (Vec::new(), 0);
        }
    }

    /// Writes each part of the body as it comes, together with any that are ready behind it.
    pub fn poll_send(
        &mut self,
        context: &mut Context<'_>,
        writer: &mut Writer,
    ) -> Poll<Result<(), SendError>> {
        let mut writer = Pin::new(writer);
        loop {
            self.take_from_body(context);
            if self.is_written() {
                ready!(writer.poll_flush(context)).map_err(SendError::Io)?;
                if self.body.is_some() {
                    self.shrink();
                    return Poll::Pending;
                }
                return Poll::Ready(self.failure.take().map_or(Ok(()), |error| Err(SendError::Body(error))));
            }
            while !self.is_written() {
                let rest = &self.buffer[self.written..];
                let outcome = match self.large.is_empty() {
                    true => writer.as_mut().poll_write(context, rest),
                    false => writer
                        .as_mut()
                        .poll_write_vectored(context, &[IoSlice::new(rest), IoSlice::new(&self.large)]),
                };
                let count = match ready!(outcome) {
                    Ok(0) => return Poll::Ready(Err(SendError::Io(io::ErrorKind::WriteZero.into()))),
                    result => result.map_err(SendError::Io)?,
                };
                let of_buffer = count.min(rest.len());
                self.written += of_buffer;
                self.large.advance(count - of_buffer);
                self.sent += count as u64;
            }
            // Its source can then use the room again.
            self.large = Bytes::new();
            if self.body.is_some() {
                self.buffer.clear();
                self.written = 0;
            }
        }
    }

    fn take_from_body(&mut self, context: &mut Context<'_>) {
        while let Some(body) =
            self.body.as_mut().filter(|_| self.buffer.len() < ENOUGH && self.large.is_empty())
            && let Poll::Ready(next) = Pin::new(body).poll_frame(context)
        {
            match next.transpose().map(|frame| frame.map(Frame::into_data)) {
                Ok(Some(Ok(data))) => self.put_data(data),
                Ok(Some(Err(frame))) => self.put_end(frame.trailers_ref()),
                Ok(None) => self.put_end(None),
                Err(error) => self.fail(error),
            }
        }
    }

    fn put_data(&mut self, data: Bytes) {
        match self.framing {
            // An empty chunk would end the body.
            _ if data.is_empty() => {}
            Framing::Length(left) => {
                let Some(left) = left.checked_sub(data.len() as u64) else {
                    return self.fail(axum::Error::new("it is longer than it said"));
                };
                self.put_unframed(data);
                self.framing = Framing::Length(left);
                self.body.take_if(|_| left == 0);
            }
            Framing::Chunked => {
                // Writing to a vector cannot fail.
                let _ = write!(self.buffer, "{:x}\r\n", data.len());
                put(&mut self.buffer, [&data, b"\r\n"]);
            }
            Framing::UntilClose => self.put_unframed(data),
        }
    }

    fn put_unframed(&mut self, data: Bytes) {
        if data.len() < NOT_WORTH_COPYING { put(&mut self.buffer, [&data]) } else { self.large = data }
    }

    fn put_end(&mut self, trailers: Option<&HeaderMap>) {
        self.body = None;
        match self.framing {
            Framing::Length(_) => self.fail(axum::Error::new("it is shorter than it said")),
            Framing::Chunked => {
                put(&mut self.buffer, [b"0\r\n"]);
                for (name, value) in trailers.into_iter().flatten() {
                    let is_announced = split_list(&self.announced_trailers)
                        .any(|item| item.eq_ignore_ascii_case(name.as_ref()));
                    if is_announced && !NEVER_TRAILERS.contains(&name.as_str()) {
                        put(&mut self.buffer, [name.as_ref(), b": ", value.as_bytes(), b"\r\n"]);
                    }
                }
                put(&mut self.buffer, [b"\r\n"]);
            }
            Framing::UntilClose => {}
        }
    }

    fn fail(&mut self, error: axum::Error) {
        (self.body, self.failure) = (None, Some(error));
    }
}
