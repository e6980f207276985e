//! One client's connection: TLS, HTTP/1.1 or HTTP/2, and each request on it.

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use axum::body::Body;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::{Notify, OwnedSemaphorePermit, watch};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::head_timer::{HEAD_TIMEOUT, HeadTimer, IDLE_TIMEOUT};
use crate::front::{self, Admission};
use crate::gate::Client;
use crate::gate::audit::describe_request;
use crate::net::tune;
use crate::proxy::{Downstream, Proxy, ReplyBody};

const LARGEST_HEAD: usize = 64 * 1024;
const LARGEST_BUFFER: usize = 256 * 1024;
const MOST_STREAMS: u32 = 256;
const PING_INTERVAL: Duration = Duration::from_secs(30);

/// What a connection holds for as long as its socket is open, also after an upgrade.
pub struct Tenancy {
    pub _descriptor: OwnedSemaphorePermit,
    pub draining: watch::Receiver<bool>,
}

struct Session {
    proxy: Arc<Proxy>,
    downstream: Downstream,
}

pub async fn serve(stream: std::net::TcpStream, peer: IpAddr, proxy: Arc<Proxy>, tenancy: Tenancy) {
    let Ok(stream) = TcpStream::from_std(stream) else { return };
    tune(&stream);
    let tls = proxy.gate().snapshot().config.server.tls.clone();
    let session = Arc::new(Session { proxy, downstream: Downstream::new(peer, tls.is_some()) });
    match tls {
        None => serve_http1(stream, session, tenancy).await,
        // Boxed, so that a plain connection does not pay for the size of TLS and HTTP/2.
        Some(tls) => Box::pin(serve_tls(stream, tls.into(), session, tenancy)).await,
    }
}

/// For when there is no request to answer in the usual way.
pub fn parting_reply(status: &str, error: &str, message: &str) -> String {
    let body = serde_json::json!({ "error": error, "message": message }).to_string();
    format!(
        "HTTP/1.1 {status}\r\ncontent-type: application/json\r\ncontent-length: {}\r\nconnection: close\r\n\r\n{body}",
        body.len()
    )
}

async fn serve_tls(stream: TcpStream, acceptor: TlsAcceptor, session: Arc<Session>, tenancy: Tenancy) {
    let Ok(Ok(stream)) = timeout(HEAD_TIMEOUT, acceptor.accept(stream)).await else { return };
    if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
        serve_http2(stream, session, tenancy).await;
    } else {
        serve_http1(stream, session, tenancy).await;
    }
}

async fn serve_http1<S>(stream: S, session: Arc<Session>, tenancy: Tenancy)
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let mut draining = tenancy.draining.clone();
    let is_newcomer = *draining.borrow_and_update();
    let timer = HeadTimer::default();
    let socket = Socket { stream, timer: timer.clone(), _tenancy: tenancy };
    let mut connection = http1::Builder::new()
        .timer(timer.clone())
        .header_read_timeout(HEAD_TIMEOUT)
        .writev(false)
        .max_header_size(LARGEST_HEAD)
        .max_buf_size(LARGEST_BUFFER)
        .keep_alive(!is_newcomer)
        .serve_connection(
            TokioIo::new(socket),
            service_fn(|request| Box::pin(handle(session.clone(), request))),
        )
        .with_upgrades();
    let result = tokio::select! {
        biased;
        result = &mut connection => result,
        _ = draining.changed() => {
            Pin::new(&mut connection).graceful_shutdown();
            (&mut connection).await
        }
    };
    if result.is_err_and(|error| error.is_timeout())
        && timer.head_has_begun()
        && let Some(parts) = connection.into_parts()
    {
        let reply =
            parting_reply("408 Request Timeout", "timeout", "The request's head must arrive within 10 s.");
        let _ = timeout(Duration::from_secs(1), parts.io.into_inner().write_all(reply.as_bytes())).await;
    }
}

async fn serve_http2<S>(stream: S, session: Arc<Session>, mut tenancy: Tenancy)
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
{
    let requested = Notify::new();
    let service = service_fn(|request| {
        requested.notify_one();
        handle(session.clone(), request)
    });
    let mut connection = pin!(
        http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .max_header_list_size(LARGEST_HEAD as u32)
            .max_concurrent_streams(MOST_STREAMS)
            .keep_alive_interval(PING_INTERVAL)
            .serve_connection(TokioIo::new(stream), service)
    );
    tokio::select! {
        _ = &mut connection => return,
        first = timeout(HEAD_TIMEOUT, requested.notified()) => if first.is_err() { return },
    }
    let no_more_requests = async { while timeout(IDLE_TIMEOUT, requested.notified()).await.is_ok() {} };
    tokio::select! {
        _ = &mut connection => return,
        () = no_more_requests => {}
        _ = tenancy.draining.wait_for(|&draining| draining) => {}
    }
    // Open streams run on; the client takes new ones to a new connection.
    connection.as_mut().graceful_shutdown();
    let _ = connection.await;
}

async fn handle(
    session: Arc<Session>,
    request: Request<Incoming>,
) -> Result<Response<ReplyBody>, Infallible> {
    let Session { proxy, downstream } = &*session;
    let (gate, peer, started) = (proxy.gate(), downstream.peer, Instant::now());
    let (mut head, body) = request.into_parts();
    front::settle_host(&mut head);
    let snapshot = front::prepare(gate, &head, peer).await;
    let access = snapshot.config.server.access_log.then(|| {
        let client = Client { config: &snapshot.config, headers: &head.headers, peer };
        (describe_request(head.method.as_str(), head.uri.path().as_bytes()), client.address())
    });

    let response = match front::admit(gate, &snapshot, &head, &head.uri, peer) {
        Admission::Pass(permit) => proxy.forward(permit, snapshot, (head, body), downstream).await,
        Admission::Own(own) => {
            let request = Request::from_parts(head, Body::new(body));
            Box::pin(front::answer(gate.clone(), snapshot, own, request, peer)).await.map(ReplyBody::Own)
        }
        Admission::Reply(response) => response.map(ReplyBody::Own),
    };

    let elapsed = started.elapsed();
    gate.metrics().observe(elapsed);
    if let Some((request, client)) = access {
        let (status, seconds, client) =
            (response.status().as_u16(), elapsed.as_secs_f64(), client.map(tracing::field::display));
        tracing::info!(target: "tokengate::access", request, status, seconds, client);
    }
    Ok(response)
}

/// Tells the head timer when bytes arrive.
struct Socket<S> {
    stream: S,
    timer: HeadTimer,
    _tenancy: Tenancy,
}

impl<S: AsyncRead + Unpin> AsyncRead for Socket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        if read.is_ready() {
            self.timer.note_bytes();
        }
        read
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Socket<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
