//! Differential checks of the HTTP/1.1 codec against hyper.

use std::future::poll_fn;
use std::io::{self, Cursor};
use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll};

use axum::body::Body;
use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Empty, StreamBody};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, ReadBuf, duplex, join, sink};

use tokengate::internals::*;

/// More than the gate's limit plus the fields that the gate adds.
const HYPER_MAX_HEADERS: usize = 2000;

/// The method and path, or the status; and the body.
type Message = (String, Vec<u8>);

pub fn request_seeds() -> Vec<Vec<u8>> {
    let chunked = "POST /a?b HTTP/1.1\r\nTransfer-Encoding: chunked\r\nTrailer: x\r\n\r\n2;a=b\r\nhi\r\nA\r\n0\r\n\r\nGET /\r\n0\r\nX: 1\r\n\r\n";
    let sized = "\r\nPUT http://h/c HTTP/1.0\r\nContent-Length: 05\r\nConnection: keep-alive\r\n\r\nhello";
    let plain = "GET / HTTP/1.1\nHost: h\n\n";
    let malformed =
        b"\r\n\r\nPUT  /\xe9`?<\"> HTTP/1.2 \r\nNo-Colon\r\nX(y): 1\r\nContent-Length: 2\r\n\r\nhi";
    vec![
        [chunked, plain].concat().into(),
        [sized, plain, chunked].concat().into(),
        [malformed, plain.as_bytes()].concat(),
    ]
}

pub fn response_seeds() -> Vec<Vec<u8>> {
    [
        "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 Fine\r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\nhi!",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nContent-Length: 1\r\n\r\n2\r\nhi\r\n0\r\nX: 1\r\n\r\n",
        "HTTP/1.0 404 \r\nA: b\r\n\r\nto the end",
        "HTTP/1.1 304 Not Modified\r\nContent-Length: 2\r\n\r\nhi",
        "HTTP/1.1  200  OK\r\nA : b\x01\r\n c\r\nno colon\r\nContent-Length: 2\r\n\r\nhi!",
    ]
    .map(Vec::from)
    .into()
}

/// Checks against request smuggling: parsing is independent of read boundaries, agrees with hyper, and each
/// request is forwarded as exactly one request.
pub fn requests(input: &[u8]) {
    run(async {
        let (found, forwarded): (Vec<Message>, Vec<Vec<u8>>) =
            read_requests(input, usize::MAX).await.into_iter().unzip();
        let trickled: Vec<Message> =
            read_requests(input, 1).await.into_iter().map(|(message, _)| message).collect();
        assert_eq!(found, trickled);
        for (ours, theirs) in found.iter().zip(requests_by_hyper(input).await) {
            assert_eq!(*ours, theirs);
        }
        for (message, wire) in found.into_iter().zip(forwarded) {
            // hyper accepts fewer bytes in a target, so the target is checked here and then replaced with `/`.
            let mut words = wire.splitn(3, |&byte| byte == b' ');
            let [method, target, rest] = [(); 3].map(|()| words.next().unwrap());
            assert!(!target.iter().any(u8::is_ascii_control) && rest.starts_with(b"HTTP/1.1\r\n"));
            assert_eq!(format!("{} {}", as_text(method), as_text(before(target, b"?"))), message.0);
            let plain = (format!("{} /", as_text(method)), message.1);
            assert_eq!(requests_by_hyper(&[method, b" / ", rest].concat()).await, [plain]);
        }
    });
}

/// The same checks as [`requests`], for a response.
pub fn responses(input: &[u8]) {
    run(async {
        let found = read_response(input, usize::MAX).await;
        let trickled = read_response(input, 1).await;
        assert_eq!(found.as_ref().map(|(message, _)| message), trickled.as_ref().map(|(message, _)| message));
        let Some((message, forwarded)) = found else { return };
        assert!(response_by_hyper(input.to_vec()).await.is_none_or(|theirs| theirs == message));
        assert_eq!(response_by_hyper(forwarded).await, Some(message));
    });
}

pub fn run(check: impl Future<Output = ()>) {
    tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap()
        .block_on(tokio::task::coop::unconstrained(check));
}

/// Returns each request with its re-encoded bytes. Stops at a target that is not a path, which the gate rejects.
async fn read_requests(input: &[u8], step: usize) -> Vec<(Message, Vec<u8>)> {
    let (mut reader, mut found) = (reader_of(input, step), Vec::new());
    while let Ok(ParsedRequest { head, framing, .. }) = poll_fn(|cx| reader.poll_head(cx)).await
        && head.target.path().starts_with(b"/")
        && let Some((data, body)) = read_body(&mut reader, framing).await
    {
        let message = (format!("{} {}", head.method, as_text(head.target.path())), data);
        found.push((message, encode(Encoder::request("", &head, body)).await));
    }
    found
}

async fn read_response(input: &[u8], step: usize) -> Option<(Message, Vec<u8>)> {
    let mut reader = reader_of(input, step);
    let response = loop {
        let response: ParsedResponse = poll_fn(|cx| reader.poll_head(cx)).await.ok()?;
        if !response.is_interim() {
            break Some(response)
                .filter(|response| response.head.status != StatusCode::SWITCHING_PROTOCOLS)?;
        }
    };
    let (data, body) = read_body(&mut reader, response.framing(false)).await?;
    let mut client = ResponseContext {
        is_http11: true,
        accepts_trailers: true,
        keeps_alive: true,
        ..ResponseContext::default()
    };
    Some((
        (response.head.status.to_string(), data),
        encode(Encoder::response(&response.head, body, &mut client)).await,
    ))
}

/// Returns the body's data, and a `Body` that yields the same frames.
async fn read_body(reader: &mut Reader, framing: Framing) -> Option<(Vec<u8>, Body)> {
    let (mut decoder, mut frames) = (Decoder::new(framing), Vec::new());
    while let Some(frame) = poll_fn(|cx| reader.poll_frame(cx, &mut decoder, BODY_READ_SIZE)).await.ok()? {
        frames.push(frame);
    }
    let data: Vec<u8> = frames.iter().filter_map(|frame| frame.data_ref()).flatten().copied().collect();
    let body = match framing {
        Framing::Length(_) => Body::from(data.clone()),
        _ => Body::new(StreamBody::new(futures_util::stream::iter(frames.into_iter().map(io::Result::Ok)))),
    };
    Some((data, body))
}

async fn encode(mut message: Encoder) -> Vec<u8> {
    let (local, mut remote) = duplex(usize::MAX);
    let (reader, mut writer) = split(Box::new(local));
    poll_fn(|cx| message.poll_send(cx, &mut writer)).await.unwrap();
    drop((reader, writer));
    let mut wire = Vec::new();
    remote.read_to_end(&mut wire).await.unwrap();
    wire
}

async fn requests_by_hyper(wire: &[u8]) -> Vec<Message> {
    let found: Mutex<Vec<Message>> = Mutex::default();
    let service = service_fn(async |request: Request<Incoming>| {
        let name = format!("{} {}", request.method(), as_text(request.uri().path().as_bytes()));
        let body = request.into_body().collect().await?.to_bytes();
        found.lock().unwrap().push((name, body.into()));
        Ok::<_, hyper::Error>(Response::new(Empty::<Bytes>::new()))
    });
    let socket = TokioIo::new(join(wire, sink()));
    let mut server = hyper::server::conn::http1::Builder::new();
    let _ = server.half_close(true).max_headers(HYPER_MAX_HEADERS).serve_connection(socket, service).await;
    found.into_inner().unwrap()
}

async fn response_by_hyper(wire: Vec<u8>) -> Option<Message> {
    let (local, mut remote) = duplex(usize::MAX);
    let mut client = hyper::client::conn::http1::Builder::new();
    let (mut sender, connection) =
        client.max_headers(HYPER_MAX_HEADERS).handshake(TokioIo::new(local)).await.ok()?;
    tokio::spawn(connection);
    tokio::spawn(async move {
        remote.read_u8().await?;
        remote.write_all(&wire).await
    });
    let response = sender.send_request(Request::new(Empty::<Bytes>::new())).await.ok()?;
    Some((response.status().to_string(), response.into_body().collect().await.ok()?.to_bytes().into()))
}

fn reader_of(input: &[u8], step: usize) -> Reader {
    split(Box::new(join(Trickle::new(input, step), sink()))).0
}

/// A reader that returns at most `step` bytes per read.
pub struct Trickle(Cursor<Vec<u8>>, usize);

impl Trickle {
    pub fn new(input: &[u8], step: usize) -> Self {
        Self(Cursor::new(input.to_vec()), step)
    }
}

impl AsyncRead for Trickle {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let unfilled = buf.initialize_unfilled_to(self.1.min(buf.remaining()));
        Poll::Ready(io::Read::read(&mut self.0, unfilled).map(|count| buf.advance(count)))
    }
}

#[test]
fn seeds_parse_as_expected() {
    run(async {
        let found = read_requests(&request_seeds()[1], 1).await;
        let messages: Vec<(&str, &[u8])> = found.iter().map(|((name, body), _)| (&**name, &**body)).collect();
        assert_eq!(messages, [("PUT /c", &b"hello"[..]), ("GET /", b""), ("POST /a", b"hi0\r\n\r\nGET /")]);
        for (seed, body) in response_seeds().iter().zip(["hi", "hi", "to the end", "", "hi"]) {
            assert_eq!(read_response(seed, 1).await.unwrap().0.1, body.as_bytes());
        }
    });
}
