//! The framing rules of RFC 9112 as tables. `tests/fuzz_checks/wire.rs` compares the same code with hyper.

use std::future::poll_fn;
use std::io;
use std::task::Poll;

use axum::body::Body;
use bytes::BytesMut;
use http::{HeaderMap, StatusCode};
use http_body::Frame;
use http_body_util::StreamBody;
use tokio::io::{AsyncReadExt, duplex};

use super::Framing::{Chunked, Length, UntilClose};
use super::*;

/// Parses a head from its lines, which are separated by `|`.
fn parse<H: Parse>(lines: &str) -> Result<H, Malformed> {
    let text = format!("{}\r\n\r\n", lines.replace('|', "\r\n"));
    let (head, length) = H::parse(text.as_bytes())?.unwrap();
    assert_eq!(length, text.len());
    Ok(head)
}

#[test]
fn request_framing() {
    for (fields, expected) in [
        ("Host: h", Ok(Length(0))),
        ("Content-Length: 005", Ok(Length(5))),
        ("Content-Length: 5|Content-Length: 5", Ok(Length(5))),
        ("Content-Length: 5|Content-Length: 6", Err(Malformed::Length)),
        ("Content-Length: 5, 5", Err(Malformed::Length)),
        ("Content-Length: +5", Err(Malformed::Length)),
        ("Content-Length:", Err(Malformed::Length)),
        ("Content-Length: 18446744073709551616", Err(Malformed::Length)),
        ("Transfer-Encoding: Chunked", Ok(Chunked)),
        ("Transfer-Encoding: chunked|Content-Length: 5", Err(Malformed::Length)),
        ("Transfer-Encoding: chunked, gzip", Err(Malformed::Length)),
        ("Transfer-Encoding: chunked,", Err(Malformed::Length)),
        ("Transfer-Encoding: gzip, chunked", Err(Malformed::Coding)),
        ("Transfer-Encoding: chunked|Transfer-Encoding: chunked", Err(Malformed::Coding)),
        ("Content-Length : 5", Err(Malformed::Head)),
        ("A: b| folded", Err(Malformed::Head)),
        ("A: b\rContent-Length: 5", Err(Malformed::Head)),
        ("No-Colon|A(b): c|Content-Length: 5", Ok(Length(5))),
        ("(Content-Length): 5", Err(Malformed::Length)),
    ] {
        let request = parse::<ParsedRequest>(&format!("POST / HTTP/1.1|{fields}"));
        assert_eq!(request.map(|request| request.framing), expected, "{fields}");
    }
    let chunked_http10 = parse::<ParsedRequest>("POST / HTTP/1.0|Transfer-Encoding: chunked");
    assert_eq!(chunked_http10.err(), Some(Malformed::Length));
}

#[test]
fn request_persistence_and_expectation() {
    for (head, keeps_alive, expects_continue) in [
        ("PUT / HTTP/1.1", true, false),
        ("PUT  /  HTTP/1.2", true, false),
        ("PUT / HTTP/1.1|Connection: keep-alive, Close|Expect: 100-Continue", false, true),
        ("PUT / HTTP/1.0", false, false),
        ("PUT / HTTP/1.0|Connection: keep-alive|Expect: 100-continue", true, false),
    ] {
        let request = parse::<ParsedRequest>(head).unwrap();
        assert_eq!(request.sender.keeps_alive, keeps_alive, "{head}");
        assert_eq!(request.expects_continue, expects_continue, "{head}");
    }
}

#[test]
fn an_absolute_target_replaces_host() {
    let head = parse::<ParsedRequest>("GET http://a/b?c#d HTTP/1.1|Host: other").unwrap().head;
    assert_eq!(head.headers.only("host"), Some(&b"a"[..]));
    assert_eq!(head.target.as_bytes(), b"/b?c");
}

#[test]
fn response_framing_and_connection_reuse() {
    for (method, head, expected) in [
        ("GET", "200 OK|Content-Length: 5", Ok((Length(5), true))),
        ("GET", "200 OK|Transfer-Encoding: chunked", Ok((Chunked, true))),
        ("GET", "200 OK", Ok((UntilClose, false))),
        ("HEAD", "200 OK|Content-Length: 5", Ok((Length(0), true))),
        ("HEAD", "200 OK|Transfer-Encoding: chunked", Ok((Length(0), false))),
        ("GET", "304 Not Modified|Content-Length: 5", Ok((Length(0), true))),
        ("GET", "204 No Content", Ok((Length(0), true))),
        ("GET", "204 No Content|Content-Length: 5", Ok((Length(0), false))),
        ("GET", "200 OK|Content-Length: 5|Content-Length: 5", Ok((Length(5), false))),
        ("GET", "200 OK|Content-Length: 5|Transfer-Encoding: chunked", Ok((Chunked, false))),
        ("GET", "200 OK|A : b| folded|Content-Length: 5", Ok((Length(5), false))),
        ("GET", "200 OK|Content-Length: 5|Content-Length: 6", Err(Malformed::Length)),
        ("GET", "200 OK|Content-Length : 5", Err(Malformed::Length)),
        ("GET", "200 OK|Content-Length: 5| 0", Err(Malformed::Length)),
        ("GET", "200 OK|Transfer-Encoding: gzip", Err(Malformed::Length)),
        ("GET", "200 OK|Transfer-Encoding: gzip, chunked", Err(Malformed::Coding)),
    ] {
        let is_head = method == "HEAD";
        let response = parse::<ParsedResponse>(&format!("HTTP/1.1 {head}"));
        let actual = response.map(|response| (response.framing(is_head), response.allows_reuse(is_head)));
        assert_eq!(actual, expected, "{method} {head}");
    }
}

/// Returns the data of a complete chunked body, or `None` if more input is needed.
fn decode_chunked(input: &str) -> Result<Option<Vec<u8>>, Malformed> {
    let mut decoder = Decoder::new(Chunked);
    let mut buffer = BytesMut::from(input);
    let mut data = Vec::new();
    while let Poll::Ready(frame) = decoder.decode(&mut buffer)? {
        let Some(frame) = frame else { return Ok(Some(data)) };
        data.extend(frame.into_data().unwrap_or_default());
    }
    Ok(None)
}

#[test]
fn chunked_decoding() {
    for (input, expected) in [
        ("1\r\nh\r\n01\r\ni\r\n0\r\n\r\nnext request", Ok(Some("hi"))),
        ("2 ;a=b\r\nhi\r\n0\r\nX: 1\r\n\r\n", Ok(Some("hi"))),
        ("2\r\nhi\r\n0\r\n", Ok(None)),
        ("2\nhi\r\n", Err(Malformed::Chunk)),
        ("2\r\nhi\n", Err(Malformed::Chunk)),
        ("2;a\rb\r\n", Err(Malformed::Chunk)),
        ("2\r\nhi!\r\n", Err(Malformed::Chunk)),
        ("\r\n", Err(Malformed::Chunk)),
        ("+2\r\n", Err(Malformed::Chunk)),
        ("0x2\r\n", Err(Malformed::Chunk)),
        ("10000000000000000\r\n", Err(Malformed::Chunk)),
        ("0\r\nno colon\r\n\r\n", Err(Malformed::Chunk)),
        (&format!("2;{}", "a".repeat(4096)), Err(Malformed::Chunk)),
        (&format!("0\r\n{}\r\n", "X: 1\r\n".repeat(MAX_TRAILERS)), Ok(Some(""))),
        (&format!("0\r\n{}\r\n", "X: 1\r\n".repeat(MAX_TRAILERS + 1)), Err(Malformed::Chunk)),
    ] {
        assert_eq!(decode_chunked(input), expected.map(|data| data.map(Vec::from)), "{input:?}");
    }
}

/// The data `hi` with an unknown length, and the trailers `x`, `y` and `host`.
fn streamed_body() -> Body {
    let fields = ["x", "y", "host"].map(|name| (name.parse().unwrap(), 1.into()));
    let frames = [Frame::data("hi".as_bytes().into()), Frame::trailers(HeaderMap::from_iter(fields))];
    Body::new(StreamBody::new(futures_util::stream::iter(frames.map(io::Result::Ok))))
}

/// The encoded message, with `|` for CRLF.
async fn encode(mut encoder: Encoder) -> String {
    let (local, mut remote) = duplex(4096);
    let mut writer: Writer = Box::new(local);
    poll_fn(|cx| encoder.poll_send(cx, &mut writer)).await.unwrap();
    drop(writer);
    let mut text = String::new();
    remote.read_to_string(&mut text).await.unwrap();
    text.replace("\r\n", "|")
}

#[tokio::test]
async fn request_framing_follows_the_body_and_not_the_received_headers() {
    for (fields, body, expected) in [
        ("Host: h", Body::empty(), "Host: h||"),
        ("content-length: 0", Body::empty(), "content-length: 0||"),
        ("Transfer-Encoding: chunked", Body::from("hi"), "Content-Length: 2||hi"),
        ("Content-Length: 9", streamed_body(), "Transfer-Encoding: chunked||2|hi|0||"),
        ("Trailer: x, host", streamed_body(), "Trailer: x, host|Transfer-Encoding: chunked||2|hi|0|x: 1||"),
    ] {
        let head = parse::<ParsedRequest>(&format!("PUT / HTTP/1.1|{fields}")).unwrap().head;
        assert_eq!(encode(Encoder::request("", &head, body)).await, format!("PUT / HTTP/1.1|{expected}"));
    }
}

#[tokio::test]
async fn response_framing_follows_the_request_status_and_body() {
    for (request, status, body, expected) in [
        ("GET / HTTP/1.1", 200, Body::from("hi"), "Content-Length: 2||hi"),
        ("GET / HTTP/1.1", 200, streamed_body(), "Transfer-Encoding: chunked||2|hi|0||"),
        ("GET / HTTP/1.1|TE: trailers", 200, streamed_body(), "Transfer-Encoding: chunked||2|hi|0|x: 1||"),
        ("GET / HTTP/1.0|Connection: keep-alive", 200, streamed_body(), "Connection: close||hi"),
        ("GET / HTTP/1.0|Connection: keep-alive", 204, Body::empty(), "Connection: keep-alive||"),
        ("HEAD / HTTP/1.1", 200, Body::empty(), "Content-Length: 9||"),
        ("GET / HTTP/1.1", 304, Body::empty(), "Content-Length: 9||"),
        ("GET / HTTP/1.1", 204, Body::from("hi"), "|"),
    ] {
        let mut client = parse::<ParsedRequest>(request).unwrap().sender;
        let upstream = format!("HTTP/1.1 {status} |Content-Length: 9|Date: d|Trailer: x");
        let head = parse::<ParsedResponse>(&upstream).unwrap().head;
        let status = StatusCode::from_u16(status).unwrap();
        let actual = encode(Encoder::response(&head, body, &mut client)).await;
        assert_eq!(actual, format!("HTTP/1.1 {status}|Date: d|Trailer: x|{expected}"), "{request}");
    }
}
