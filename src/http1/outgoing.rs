//! A request or a reply on its way out.

use std::cell::RefCell;
use std::io::{self, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, UNIX_EPOCH};

use axum::body::Body;
use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use http_body::{Body as _, Frame};
use tokio::io::AsyncWrite;

use super::{Framing, ReplyHead, Writer, allows_body};
use crate::head::Head;
use crate::headers::{Headers, split_list};
use crate::time;

const FIRST_CAPACITY: usize = 512;

/// No more of the body is taken while this much waits to be written.
const ENOUGH: usize = 64 * 1024;

/// A recipient that merged these into the head would frame, route or cache the message otherwise.
const NEVER_TRAILERS: [&str; 12] = [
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

/// What a request said about how to answer it.
#[derive(Clone, Copy, Default)]
pub struct Recipient {
    /// HTTP/1.1, not 1.0.
    pub is_modern: bool,
    pub asked_for_head: bool,
    pub takes_trailers: bool,
    pub keeps_alive: bool,
}

#[derive(Debug)]
pub enum SendError {
    /// The body failed, or was not as long as it said.
    Body,
    Io(io::Error),
}

pub struct Outgoing {
    buffer: Vec<u8>,
    /// How much of `buffer` has left.
    written: usize,
    has_begun: bool,
    /// Dropped as soon as all of it is taken.
    body: Option<Body>,
    body_has_failed: bool,
    /// A length counts down.
    framing: Framing,
    /// Separated by commas.
    announced_trailers: Vec<u8>,
}

impl Outgoing {
    /// `base` goes in front of the path.
    pub fn request(base: &str, head: &Head, body: Body) -> Self {
        let framing = known_length(&body).map_or(Framing::Chunked, Framing::Length);
        let mut message = Self::new(body, framing);
        message.put(&[head.method.as_str().as_bytes(), b" ", base.as_bytes(), head.uri.path().as_bytes()]);
        if let Some(query) = head.uri.query() {
            message.put(&[b"?", query.as_bytes()]);
        }
        message.put(&[b" HTTP/1.1\r\n"]);
        let seen = message.put_fields(&head.headers, true);
        if framing != Framing::Length(0) || seen.length {
            message.put_framing(framing);
        }
        message.put(&[b"\r\n"]);
        message
    }

    /// Clears `to.keeps_alive` if the connection must close after this reply.
    pub fn reply(head: &ReplyHead, body: Body, to: &mut Recipient) -> Self {
        let open_ended = if to.is_modern { Framing::Chunked } else { Framing::UntilClose };
        let framing = known_length(&body).map_or(open_ended, Framing::Length);
        let has_body = !to.asked_for_head && allows_body(head.status);
        let mut message = Self::new(body, if has_body { framing } else { Framing::Length(0) });

        let reason = head.reason.as_deref().or(head.status.canonical_reason()).unwrap_or_default().as_bytes();
        message.put(&[b"HTTP/1.1 ", head.status.as_str().as_bytes(), b" ", reason, b"\r\n"]);
        let seen = message.put_fields(&head.headers, to.takes_trailers);
        if has_body {
            message.put_framing(framing);
        } else if allows_body(head.status) || head.status == StatusCode::NOT_MODIFIED {
            // This describes the body that a plain GET would have brought.
            match head.headers.get("content-length") {
                Some(length) => message.put(&[b"content-length: ", length, b"\r\n"]),
                None if matches!(framing, Framing::Length(1..)) => message.put_framing(framing),
                None => {}
            }
        }
        if !seen.date {
            message.put_date();
        }
        to.keeps_alive &= message.framing != Framing::UntilClose;
        if seen.connection {
            to.keeps_alive &= !head.headers.lists("connection", "close");
        } else if !to.keeps_alive {
            message.put(&[b"connection: close\r\n"]);
        } else if !to.is_modern {
            message.put(&[b"connection: keep-alive\r\n"]);
        }
        message.put(&[b"\r\n"]);
        message
    }

    /// Until then, the message can still go to another connection.
    pub fn has_begun(&self) -> bool {
        self.has_begun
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
            if self.buffer.is_empty() {
                ready!(writer.poll_flush(context)).map_err(SendError::Io)?;
                return match self.body {
                    Some(_) => Poll::Pending,
                    None if self.body_has_failed => Poll::Ready(Err(SendError::Body)),
                    None => Poll::Ready(Ok(())),
                };
            }
            while self.written < self.buffer.len() {
                self.written +=
                    match ready!(writer.as_mut().poll_write(context, &self.buffer[self.written..])) {
                        Ok(0) => return Poll::Ready(Err(SendError::Io(io::ErrorKind::WriteZero.into()))),
                        result => result.map_err(SendError::Io)?,
                    };
                self.has_begun = true;
            }
            self.buffer.clear();
            self.written = 0;
        }
    }

    fn new(body: Body, framing: Framing) -> Self {
        Self {
            buffer: Vec::with_capacity(FIRST_CAPACITY),
            written: 0,
            has_begun: false,
            body: (framing != Framing::Length(0)).then_some(body),
            body_has_failed: false,
            framing,
            announced_trailers: Vec::new(),
        }
    }

    fn take_from_body(&mut self, context: &mut Context<'_>) {
        while let Some(body) = self.body.as_mut().filter(|_| self.buffer.len() < ENOUGH)
            && let Poll::Ready(next) = Pin::new(body).poll_frame(context)
        {
            match next.transpose().map(|frame| frame.map(Frame::into_data)) {
                Ok(Some(Ok(data))) => self.put_data(&data),
                Ok(Some(Err(frame))) => self.put_end(frame.trailers_ref()),
                Ok(None) => self.put_end(None),
                Err(_) => self.fail(),
            }
        }
    }

    fn put_data(&mut self, data: &Bytes) {
        match self.framing {
            // An empty chunk would end the body.
            _ if data.is_empty() => {}
            Framing::Length(left) => {
                let Some(left) = left.checked_sub(data.len() as u64) else { return self.fail() };
                self.put(&[data]);
                self.framing = Framing::Length(left);
                self.body.take_if(|_| left == 0);
            }
            Framing::Chunked => {
                // Writing to a vector cannot fail.
                let _ = write!(self.buffer, "{:x}\r\n", data.len());
                self.put(&[data, b"\r\n"]);
            }
            Framing::UntilClose => self.put(&[data]),
        }
    }

    fn put_end(&mut self, trailers: Option<&HeaderMap>) {
        self.body = None;
        match self.framing {
            Framing::Length(_) => self.fail(),
            Framing::Chunked => {
                self.put(&[b"0\r\n"]);
                for (name, value) in trailers.into_iter().flatten() {
                    let is_announced = split_list(&self.announced_trailers)
                        .any(|item| item.eq_ignore_ascii_case(name.as_ref()));
                    if is_announced && !NEVER_TRAILERS.contains(&name.as_str()) {
                        self.put(&[name.as_ref(), b": ", value.as_bytes(), b"\r\n"]);
                    }
                }
                self.put(&[b"\r\n"]);
            }
            Framing::UntilClose => {}
        }
    }

    fn fail(&mut self) {
        (self.body, self.body_has_failed) = (None, true);
    }

    /// All but the framing headers, which only [`Self::put_framing`] writes.
    fn put_fields(&mut self, headers: &Headers, sends_trailers: bool) -> Seen {
        let mut seen = Seen::default();
        for (name, line) in headers.lines() {
            seen.length |= name == b"content-length";
            seen.date |= name == b"date";
            seen.connection |= name == b"connection";
            if name != b"content-length" && name != b"transfer-encoding" {
                self.put(&[line]);
            }
        }
        if sends_trailers && self.framing == Framing::Chunked {
            self.announced_trailers = headers.all("trailer").collect::<Vec<_>>().join(&b',');
        }
        seen
    }

    fn put_framing(&mut self, framing: Framing) {
        match framing {
            Framing::Length(length) => {
                self.put(&[b"content-length: ", itoa::Buffer::new().format(length).as_bytes(), b"\r\n"]);
            }
            Framing::Chunked => self.put(&[b"transfer-encoding: chunked\r\n"]),
            Framing::UntilClose => {}
        }
    }

    fn put_date(&mut self) {
        thread_local!(static LAST: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) });
        let now = time::now();
        LAST.with_borrow_mut(|(second, text)| {
            if *second != now {
                (*second, *text) = (now, httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(now)));
            }
            self.put(&[b"date: ", text.as_bytes(), b"\r\n"]);
        });
    }

    #[inline(always)]
    fn put<const N: usize>(&mut self, pieces: &[&[u8]; N]) {
        for piece in pieces {
            self.buffer.extend_from_slice(piece);
        }
    }
}

/// Which of some fields a head has.
#[derive(Default)]
struct Seen {
    length: bool,
    date: bool,
    connection: bool,
}

fn known_length(body: &Body) -> Option<u64> {
    if body.is_end_stream() { Some(0) } else { body.size_hint().exact() }
}
