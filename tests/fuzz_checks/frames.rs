//! What must hold for taking targets out of HTTP/2 frames. h2 by itself gives the second opinion.

use bytes::Bytes;
use http::{HeaderMap, Method};
use tokio::io::{AsyncRead, AsyncWrite, join, sink};

use super::wire::{Trickle, run};
use tokengate::internals::{RawPaths, RequestTarget, wrap_io};

/// Stream, method, fields and target.
type Found = (u32, Method, HeaderMap, Option<Bytes>);

const GET_HTTPS: &[u8] = b"\x82\x87";

/// Each frame is given as its flags, its length and its payload. These cover each way of writing `:path`.
pub fn seeds() -> Vec<Vec<u8>> {
    let frame =
        |flags: u8, parts: &[&[u8]]| [&[flags, parts.concat().len() as u8], &parts.concat()[..]].concat();
    let long = [b"\x44\x7f\x03/", &[b'a'; 129][..]].concat();
    let frames = [
        frame(0x04, &[GET_HTTPS, b"\x44\x08/a?b=\"c\"", b"\x41\x01h", b"\x40\x01x\x01y"]),
        frame(0x04, &[GET_HTTPS, b"\xc0\xbf\xbe"]),
        frame(0x2c, &[b"\x02\0\0\0\0\x10", GET_HTTPS, b"\x04\x85\x62\x72\xd1\x41\xff", b"\0\0"]),
        frame(0x00, &[GET_HTTPS, b"\x40\x05:path\x04/s"]),
        frame(0x04, &[b"pl"]),
        frame(0x04, &[GET_HTTPS, b"\x7e\x02/n"]),
        frame(0x04, &[b"\x3f\xe1\x1f", GET_HTTPS, &long]),
        frame(0x04, &[GET_HTTPS, b"\x85"]),
    ];
    vec![frames.concat(), [&frames[..3], &frames[5..]].concat().concat()]
}

/// However the bytes are cut up, each request that h2 alone finds is found with the same fields and target.
pub fn requests(input: &[u8]) {
    run(async {
        let (wire, has_continuation) = frames_of(input);
        let ours = sifted(&wire, usize::MAX).await;
        assert_eq!(ours, sifted(&wire, 1).await);
        let normal = |target: &Option<Bytes>| {
            target.as_ref().map(|target| RequestTarget::new(target).as_bytes().to_vec())
        };
        for (stream, method, fields, target) in accepted(Trickle::new(&wire, usize::MAX), None).await {
            let Some(same) = ours.iter().find(|found| found.0 == stream) else {
                // What h2 makes of a malformed head in several frames depends on where a field is split.
                assert!(has_continuation, "h2 alone finds a request more");
                continue;
            };
            // h2 makes up a target for a request that has none, which the gate refuses.
            let target = target.filter(|target| same.3.is_some() || target != "/");
            assert_eq!((&same.1, &same.2, normal(&same.3)), (&method, &fields, normal(&target)));
        }
    });
}

/// Also whether any head is continued in a second frame.
fn frames_of(mut input: &[u8]) -> (Vec<u8>, bool) {
    let mut wire = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0".to_vec();
    let (mut stream, mut is_continued, mut has_continuation) = (1u32, false, false);
    while let [flags, length, rest @ ..] = input
        && let Some((payload, rest)) = rest.split_at_checked(usize::from(*length))
    {
        wire.extend(
            [
                &[0, 0, *length, if is_continued { 9 } else { 1 }, flags | 1][..],
                &stream.to_be_bytes(),
                payload,
            ]
            .concat(),
        );
        is_continued = flags & 0x04 == 0;
        has_continuation |= is_continued;
        stream += if is_continued { 0 } else { 2 };
        input = rest;
    }
    (wire, has_continuation)
}

async fn sifted(wire: &[u8], step: usize) -> Vec<Found> {
    let targets = RawPaths::default();
    accepted(
        wrap_io(tokio::io::join(Trickle::new(wire, step), tokio::io::sink()), targets.clone()),
        Some(&targets),
    )
    .await
}

/// The input never ends, as h2 would then drop the requests that it has not handed out.
async fn accepted(input: impl AsyncRead + Unpin, targets: Option<&RawPaths>) -> Vec<Found> {
    let (_open, silence) = tokio::io::duplex(1);
    let socket = join(tokio::io::AsyncReadExt::chain(input, silence), sink());
    collect(socket, targets).await
}

async fn collect(socket: impl AsyncRead + AsyncWrite + Unpin, targets: Option<&RawPaths>) -> Vec<Found> {
    let (mut connection, mut found) = (h2::server::handshake(socket).await.unwrap(), Vec::new());
    while let Some(Some(Ok((request, responder)))) =
        futures_util::FutureExt::now_or_never(connection.accept())
    {
        let (stream, (head, _)) = (responder.stream_id().as_u32(), request.into_parts());
        let as_sent = head.uri.path_and_query().map(|target| Bytes::from(target.as_str().to_owned()));
        found.push((
            stream,
            head.method,
            head.headers,
            targets.map_or(as_sent, |targets| targets.take(stream)),
        ));
    }
    found
}

#[test]
fn the_seed_is_read_as_it_was_meant() {
    run(async {
        let found = sifted(&frames_of(&seeds()[0]).0, 1).await;
        let targets: Vec<Bytes> = found.into_iter().filter_map(|found| found.3).collect();
        let long = format!("/{}", "a".repeat(129));
        assert_eq!(targets, ["/a?b=\"c\"", "/a?b=\"c\"", "/hello", "/spl", "/n", &long, "/index.html"]);
    });
}
