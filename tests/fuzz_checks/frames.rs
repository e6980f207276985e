//! Differential checks of the HTTP/2 `:path` rewriter against unmodified h2.

use bytes::Bytes;
use http::{HeaderMap, Method};
use tokio::io::{AsyncRead, AsyncWrite, join, sink};

use super::wire::{Trickle, run};
use tokengate::internals::{RawPaths, RequestTarget, wrap_io};

/// Stream, method, fields and target.
type AcceptedRequest = (u32, Method, HeaderMap, Option<Bytes>);

const GET_HTTPS: &[u8] = b"\x82\x87";

/// Each frame is encoded as flags, length and payload. The seeds cover every HPACK representation of `:path`.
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

/// Checks that every request that plain h2 accepts has the same fields and target after rewriting, whatever the
/// read boundaries.
pub fn requests(input: &[u8]) {
    run(async {
        let (wire, has_continuation) = frames_of(input);
        let ours = accepted_after_rewrite(&wire, usize::MAX).await;
        assert_eq!(ours, accepted_after_rewrite(&wire, 1).await);
        let normalize = |target: &Option<Bytes>| {
            target.as_ref().map(|target| RequestTarget::new(target).as_bytes().to_vec())
        };
        for (stream, method, fields, target) in accepted(Trickle::new(&wire, usize::MAX), None).await {
            let Some(same) = ours.iter().find(|found| found.0 == stream) else {
                // With CONTINUATION frames, h2's handling of a malformed head depends on where a field is split.
                assert!(has_continuation, "the rewriter lost a request that h2 accepts");
                continue;
            };
            // h2 substitutes `/` for a missing target. The gate rejects such a request.
            let target = target.filter(|target| same.3.is_some() || target != "/");
            assert_eq!((&same.1, &same.2, normalize(&same.3)), (&method, &fields, normalize(&target)));
        }
    });
}

/// Returns the bytes of a connection, and whether they include a CONTINUATION frame.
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

async fn accepted_after_rewrite(wire: &[u8], step: usize) -> Vec<AcceptedRequest> {
    let raw_paths = RawPaths::default();
    accepted(
        wrap_io(tokio::io::join(Trickle::new(wire, step), tokio::io::sink()), raw_paths.clone()),
        Some(&raw_paths),
    )
    .await
}

/// Withholds EOF, on which h2 would drop the requests that it has not yielded yet.
async fn accepted(input: impl AsyncRead + Unpin, raw_paths: Option<&RawPaths>) -> Vec<AcceptedRequest> {
    let (_open, pending) = tokio::io::duplex(1);
    let socket = join(tokio::io::AsyncReadExt::chain(input, pending), sink());
    collect(socket, raw_paths).await
}

async fn collect(
    socket: impl AsyncRead + AsyncWrite + Unpin,
    raw_paths: Option<&RawPaths>,
) -> Vec<AcceptedRequest> {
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
            raw_paths.map_or(as_sent, |raw_paths| raw_paths.take(stream)),
        ));
    }
    found
}

#[test]
fn seed_parses_as_expected() {
    run(async {
        let found = accepted_after_rewrite(&frames_of(&seeds()[0]).0, 1).await;
        let raw_paths: Vec<Bytes> = found.into_iter().filter_map(|found| found.3).collect();
        let long = format!("/{}", "a".repeat(129));
        assert_eq!(raw_paths, ["/a?b=\"c\"", "/a?b=\"c\"", "/hello", "/spl", "/n", &long, "/index.html"]);
    });
}
