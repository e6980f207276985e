//! Writes the head of a request or a reply, and chooses how its body is framed.

use std::cell::RefCell;
use std::time::{Duration, UNIX_EPOCH};

use axum::body::Body;
use http::StatusCode;
use http_body::Body as _;

use super::types::put;
use super::{Encoder, Framing, MAX_TRAILERS, ResponseHead, allows_body};
use crate::message::{Head, Headers};
use crate::util::time;

const FIRST_CAPACITY: usize = 512;

/// What a request said about how to answer it.
#[derive(Clone, Copy, Default)]
pub struct ResponseContext {
    /// HTTP/1.1, not 1.0.
    pub is_modern: bool,
    pub asked_for_head: bool,
    pub takes_trailers: bool,
    pub keeps_alive: bool,
}

impl Encoder {
    /// `base` goes in front of the path.
    pub fn request(base: &str, head: &Head, body: Body) -> Self {
        let framing = known_length(&body).map_or(Framing::Chunked, Framing::Length);
        let mut text = Vec::with_capacity(FIRST_CAPACITY);
        let spelling = put_request(&mut text, base, head);
        let addressing = text.len();
        if framing != Framing::Length(0) || head.headers.has("content-length") {
            put_framing(&mut text, framing, spelling);
        }
        put(&mut text, [b"\r\n"]);
        Self::new(text, body, framing, announced_trailers(&head.headers, framing)).addressed_by(addressing)
    }

    /// Gives a request of which nothing is sent, or that was rewound, another head with the same framing.
    pub fn readdress(&mut self, base: &str, head: &Head) {
        let mut text = Vec::new();
        put_request(&mut text, base, head);
        self.replace_addressing(text);
    }

    /// Clears `to.keeps_alive` if the connection must close after this reply.
    pub fn reply(head: &ResponseHead, body: Body, to: &mut ResponseContext) -> Self {
        let ResponseHead { status, reason, headers } = head;
        let mut text = Vec::with_capacity(FIRST_CAPACITY);
        let reason = reason.as_deref().or(status.canonical_reason()).unwrap_or_default();
        put(&mut text, [b"HTTP/1.1 ", status.as_str().as_bytes(), b" ", reason.as_bytes(), b"\r\n"]);
        let spelling = put_fields(&mut text, headers);
        if !headers.has("date") {
            with_date(|date| put(&mut text, [b"Date: ", date.as_bytes(), b"\r\n"]));
        }

        let open_ended = if to.is_modern { Framing::Chunked } else { Framing::UntilClose };
        let mut framing = known_length(&body).map_or(open_ended, Framing::Length);
        if !to.asked_for_head && allows_body(*status) {
            put_framing(&mut text, framing, spelling);
        } else {
            // These may say how long the body is that a plain GET would have brought.
            let may_tell_length = allows_body(*status) || *status == StatusCode::NOT_MODIFIED;
            match (headers.get("content-length"), framing) {
                _ if !may_tell_length => {}
                (Some(length), _) => put(&mut text, [spelling, b": ", length, b"\r\n"]),
                (None, Framing::Length(1..)) => put_framing(&mut text, framing, spelling),
                (None, _) => {}
            }
            framing = Framing::Length(0);
        }

        to.keeps_alive &= framing != Framing::UntilClose;
        if headers.has("connection") {
            to.keeps_alive &= !headers.lists("connection", "close");
        } else if !to.keeps_alive {
            put(&mut text, [b"Connection: close\r\n"]);
        } else if !to.is_modern {
            put(&mut text, [b"Connection: keep-alive\r\n"]);
        }
        put(&mut text, [b"\r\n"]);
        let trailers = if to.takes_trailers { announced_trailers(headers, framing) } else { Vec::new() };
        Self::new(text, body, framing, trailers)
    }
}

fn put_request<'a>(text: &mut Vec<u8>, base: &str, head: &'a Head) -> &'a [u8] {
    let (method, target) = (head.method.as_str().as_bytes(), head.target.as_bytes());
    put(text, [method, b" ", base.as_bytes(), target, b" HTTP/1.1\r\n"]);
    put_fields(text, &head.headers)
}

fn known_length(body: &Body) -> Option<u64> {
    if body.is_end_stream() { Some(0) } else { body.size_hint().exact() }
}

fn announced_trailers(headers: &Headers, framing: Framing) -> Vec<u8> {
    if framing == Framing::Chunked {
        headers.items("trailer").take(MAX_TRAILERS).collect::<Vec<_>>().join(&b',')
    } else {
        Vec::new()
    }
}

/// All but the framing headers, which must say how the body is really written. Gives the spelling of `Content-Length`.
fn put_fields<'a>(text: &mut Vec<u8>, headers: &'a Headers) -> &'a [u8] {
    let mut spelling: &[u8] = b"Content-Length";
    for (name, line) in headers.lines() {
        match name {
            b"content-length" => spelling = &line[..name.len()],
            b"transfer-encoding" => {}
            _ => put(text, [line]),
        }
    }
    spelling
}

fn put_framing(text: &mut Vec<u8>, framing: Framing, content_length: &[u8]) {
    match framing {
        Framing::Length(length) => {
            put(text, [content_length, b": ", itoa::Buffer::new().format(length).as_bytes(), b"\r\n"])
        }
        Framing::Chunked => put(text, [b"Transfer-Encoding: chunked\r\n"]),
        Framing::UntilClose => {}
    }
}

/// Lends the value of a `Date` header.
pub fn with_date(user: impl FnOnce(&str)) {
    thread_local!(static LAST: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) });
    let now = time::now();
    LAST.with_borrow_mut(|(second, date)| {
        if *second != now {
            (*second, *date) = (now, httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(now)));
        }
        user(date);
    });
}
