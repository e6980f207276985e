//! Connections that the gate itself makes: HTTP/1.1, with or without TLS.

use std::any::Any;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::message::BaseUrl;

pub const TIMEOUT: Duration = Duration::from_secs(10);

/// How long an address has to itself before the next is tried beside it, as RFC 8305 suggests.
const HAPPY_EYEBALLS_DELAY: Duration = Duration::from_millis(250);

/// A connection, with or without TLS.
pub type Socket = Box<dyn Io>;

pub trait Io: Any + AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<S: Any + AsyncRead + AsyncWrite + Send + Sync + Unpin> Io for S {}

#[derive(Debug, thiserror::Error)]
pub enum NetError {
    #[error("cannot connect: {0}")]
    Connect(#[from] io::Error),
    #[error("no answer within 10 s")]
    Timeout,
    #[error("{0}")]
    Broken(#[from] hyper::Error),
    #[cfg(feature = "_fetch")]
    #[error("no way through HTTPS_PROXY: {0}")]
    Proxy(String),
    #[error("{0}")]
    Unusable(&'static str),
}

/// `tls` is needed if the URL is HTTPS.
pub async fn dial(url: &BaseUrl, tls: Option<&Arc<ClientConfig>>) -> Result<Socket, NetError> {
    let attempt = async {
        let (host, port) = url.address();
        let stream = connect_to_any(lookup_host((host, port)).await?.collect()).await?;
        set_socket_options(&SockRef::from(&stream));
        tls_connect(stream, url, tls).await
    };
    timeout(TIMEOUT, attempt).await.map_err(|_| NetError::Timeout)?
}

/// Adds TLS if the URL is HTTPS.
pub async fn tls_connect(
    stream: impl Io,
    url: &BaseUrl,
    tls: Option<&Arc<ClientConfig>>,
) -> Result<Socket, NetError> {
    if !url.https {
        return Ok(Box::new(stream));
    }
    let tls = tls.ok_or(NetError::Unusable("there are no CA certificates; install ca-certificates"))?;
    let name = ServerName::try_from(url.address().0.to_owned()).map_err(io::Error::other)?;
    Ok(Box::new(TlsConnector::from(tls.clone()).connect(name, stream).await?))
}

/// The first connection that any of them takes. The error is that of the last to fail.
async fn connect_to_any(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    if let [only] = addresses[..] {
        return TcpStream::connect(only).await;
    }
    let (mut untried, mut attempts) = (addresses.into_iter(), JoinSet::new());
    let mut failure = io::Error::other("the name has no address");
    loop {
        attempts.extend(untried.next().map(TcpStream::connect));
        match timeout(HAPPY_EYEBALLS_DELAY, attempts.join_next()).await {
            Ok(None) => return Err(failure),
            Ok(Some(attempt)) => match attempt? {
                Ok(stream) => return Ok(stream),
                Err(error) => failure = error,
            },
            Err(_) => {}
        }
    }
}

/// For the gate's own requests. The connection closes once the sender and the reply are dropped.
pub async fn connect(
    url: &BaseUrl,
    tls: Option<&Arc<ClientConfig>>,
) -> Result<SendRequest<Full<Bytes>>, NetError> {
    http1_handshake(dial(url, tls).await?).await
}

pub async fn http1_handshake(socket: Socket) -> Result<SendRequest<Full<Bytes>>, NetError> {
    let (sender, connection) = handshake(TokioIo::new(socket)).await?;
    // An error of the connection also reaches the request or the body that it concerns.
    tokio::spawn(connection);
    Ok(sender)
}

/// Sends each event at once, and lets the kernel notice a vanished peer, since streams have no time limit.
pub fn set_socket_options(socket: &socket2::Socket) {
    // These fail only if the peer has gone already, which the next read reports.
    let _ = socket.set_tcp_nodelay(true);
    let _ = socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)));
}
