//! One HTTP/1.1 connection to the upstream.
//!
//! It has no task of its own. Whoever holds it drives it, which saves two task switches on every request, and
//! dropping it closes it at once.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::{Request, Response};
use http_body::Body;
use hyper::body::Incoming;
use hyper::client::conn::TrySendError;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, Sleep, sleep, timeout};
use tokio_rustls::TlsConnector;

use crate::config::Endpoint;
use crate::gate::{RECHECK_INTERVAL, Refusal};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const LARGEST_BUFFER: usize = 256 * 1024;

/// Moves a connection's bytes, until it closes or is upgraded.
pub type Driver = Pin<Box<dyn Future<Output = ()> + Send>>;

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error("cannot connect: {0}")]
    Connect(#[from] io::Error),
    #[error("no connection within 10 s")]
    ConnectTimeout,
    #[error("{0}")]
    Broken(#[from] hyper::Error),
    #[error("it switched to a protocol that was not asked for")]
    UnaskedUpgrade,
    #[error("it used a transfer coding that was not asked for")]
    UnaskedCoding,
    #[error("at the limit of open connections; raise the descriptor limit")]
    NoDescriptor,
}

pub struct Connection {
    pub endpoint: Arc<Endpoint>,
    sender: SendRequest<Incoming>,
    /// `None` once closed.
    driver: Option<Driver>,
    /// Lives with the connection, so that a short request sets no timer.
    recheck: Pin<Box<Sleep>>,
    _descriptor: OwnedSemaphorePermit,
}

impl Connection {
    pub async fn open(
        endpoint: &Arc<Endpoint>,
        descriptor: OwnedSemaphorePermit,
    ) -> Result<Box<Self>, UpstreamError> {
        let (sender, driver) = connect(endpoint).await?;
        let recheck = Box::pin(sleep(RECHECK_INTERVAL));
        Ok(Box::new(Self {
            endpoint: endpoint.clone(),
            sender,
            driver: Some(driver),
            recheck,
            _descriptor: descriptor,
        }))
    }

    pub fn send(
        &mut self,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<Incoming>, TrySendError<Request<Incoming>>>> + use<> {
        self.sender.try_send_request(request)
    }

    pub fn drive(&mut self, context: &mut Context<'_>) {
        self.driver.take_if(|driver| driver.as_mut().poll(context).is_ready());
    }

    /// Drives the connection until the exchange is over in both directions. True if it can take another.
    pub fn poll_finished(&mut self, context: &mut Context<'_>) -> Poll<bool> {
        self.drive(context);
        if self.driver.is_none() {
            Poll::Ready(false)
        } else if self.sender.is_ready() {
            Poll::Ready(true)
        } else {
            Poll::Pending
        }
    }

    /// Runs `check` a few times a second, and is ready when that fails.
    pub fn poll_lapse(
        &mut self,
        context: &mut Context<'_>,
        check: impl Fn() -> Result<(), Refusal>,
    ) -> Poll<Refusal> {
        loop {
            ready!(self.recheck.as_mut().poll(context));
            if let Err(refusal) = check() {
                return Poll::Ready(refusal);
            }
            self.recheck.as_mut().reset(Instant::now() + RECHECK_INTERVAL);
        }
    }
}

pub async fn connect<B>(endpoint: &Endpoint) -> Result<(SendRequest<B>, Driver), UpstreamError>
where
    B: Body<Data: Send, Error: Into<axum::BoxError>> + Send + 'static,
{
    let attempt = async {
        let (host, port) = endpoint.url.address();
        let stream = TcpStream::connect((host, port)).await?;
        tune(&stream);
        let Some(tls) = &endpoint.tls else { return handshake(stream).await };
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        handshake(TlsConnector::from(tls.clone()).connect(name, stream).await?).await
    };
    timeout(CONNECT_TIMEOUT, attempt).await.map_err(|_| UpstreamError::ConnectTimeout)?
}

/// Sends each event at once, and lets the kernel notice a vanished peer, since streams have no time limit.
pub fn tune(stream: &TcpStream) {
    // These fail only if the peer has gone already, which the next read reports.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)));
}

async fn handshake<S, B>(stream: S) -> Result<(SendRequest<B>, Driver), UpstreamError>
where
    S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    B: Body<Data: Send, Error: Into<axum::BoxError>> + Send + 'static,
{
    let (sender, connection) =
        Builder::new().max_buf_size(LARGEST_BUFFER).handshake(TokioIo::new(stream)).await?;
    let driver = async {
        // An error also reaches the request or the body that it concerns.
        let _ = connection.with_upgrades().await;
    };
    Ok((sender, Box::pin(driver)))
}
