//! Connections that the gate itself makes: HTTP/1.1, with or without TLS.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{HOST, USER_AGENT};
use http::{HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full, Limited};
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

use crate::config::BaseUrl;

const TIMEOUT: Duration = Duration::from_secs(10);

/// How long an address has to itself before the next is tried beside it, as RFC 8305 suggests.
const HEAD_START: Duration = Duration::from_millis(250);

/// A connection, with or without TLS.
pub type Socket = Box<dyn Duplex>;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Sync + Unpin> Duplex for S {}

#[derive(Debug, thiserror::Error)]
pub enum NetError {
    #[error("cannot connect: {0}")]
    Connect(#[from] io::Error),
    #[error("no answer within 10 s")]
    Timeout,
    #[error("{0}")]
    Broken(#[from] hyper::Error),
    #[error("{0}")]
    Unusable(&'static str),
}

/// `tls` is needed if the URL is HTTPS.
pub async fn dial(url: &BaseUrl, tls: Option<&Arc<ClientConfig>>) -> Result<Socket, NetError> {
    let attempt = async {
        let (host, port) = url.address();
        let stream = connect_to_any(lookup_host((host, port)).await?.collect()).await?;
        tune(&stream);
        if !url.https {
            return Ok(Box::new(stream) as Socket);
        }
        let tls = tls.ok_or(NetError::Unusable("there are no CA certificates; install ca-certificates"))?;
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        Ok(Box::new(TlsConnector::from(tls.clone()).connect(name, stream).await?))
    };
    timeout(TIMEOUT, attempt).await.map_err(|_| NetError::Timeout)?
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
        match timeout(HEAD_START, attempts.join_next()).await {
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
    let (sender, connection) = handshake(TokioIo::new(dial(url, tls).await?)).await?;
    // An error of the connection also reaches the request or the body that it concerns.
    tokio::spawn(connection);
    Ok(sender)
}

/// One request to an absolute URL, and its whole reply of at most `limit` bytes, in 10 s. Follows no redirect.
#[cfg(any(feature = "oidc", feature = "oauth"))]
pub async fn fetch(
    request: Request<Vec<u8>>,
    tls: Option<&Arc<ClientConfig>>,
    limit: usize,
) -> Result<Response<Vec<u8>>, NetError> {
    let (mut head, body) = request.into_parts();
    let origin =
        head.uri.scheme().zip(head.uri.authority()).map(|(scheme, host)| format!("{scheme}://{host}"));
    let url = BaseUrl::parse(&origin.unwrap_or_default()).map_err(NetError::Unusable)?;
    head.uri = head.uri.path_and_query().cloned().map_or_else(http::Uri::default, Into::into);
    head.headers.extend(HeaderValue::from_str(url.authority.as_str()).ok().map(|host| (HOST, host)));
    head.headers
        .insert(USER_AGENT, HeaderValue::from_static(concat!("tokengate/", env!("CARGO_PKG_VERSION"))));

    let exchange = async {
        let mut sender = connect(&url, tls).await?;
        let (head, body) = sender.send_request(Request::from_parts(head, body.into())).await?.into_parts();
        let body = Limited::new(body, limit).collect().await;
        let body = body.map_err(|_| NetError::Unusable("the reply is too large or was cut off"))?;
        Ok(Response::from_parts(head, body.to_bytes().into()))
    };
    timeout(TIMEOUT, exchange).await.map_err(|_| NetError::Timeout)?
}

/// Sends each event at once, and lets the kernel notice a vanished peer, since streams have no time limit.
pub fn tune(stream: &TcpStream) {
    // These fail only if the peer has gone already, which the next read reports.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)));
}
