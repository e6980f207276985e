//! A client's connection: TLS, if that is on, and then the version of HTTP that it speaks.

use std::net::IpAddr;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::head_timer::HEAD_TIMEOUT;
use super::session::Session;
use super::{http1, http2};
use crate::net::{Socket, tune};
use crate::proxy::{Downstream, Proxy};

/// What a connection holds for as long as its socket is open.
pub struct Tenancy {
    pub _descriptor: OwnedSemaphorePermit,
    pub draining: watch::Receiver<bool>,
}

pub async fn serve(stream: std::net::TcpStream, peer: IpAddr, proxy: Arc<Proxy>, mut tenancy: Tenancy) {
    let Ok(stream) = TcpStream::from_std(stream) else { return };
    tune(&stream);
    let tls = proxy.gate().snapshot().config.server.tls.clone();
    let session = Session { proxy, downstream: Downstream::new(peer, tls.is_some()) };
    let socket: Socket = match tls {
        None => Box::new(stream),
        // The futures are boxed, so that a plain connection does not pay for their size.
        Some(tls) => {
            let handshake = Box::pin(timeout(HEAD_TIMEOUT, TlsAcceptor::from(tls).accept(stream)));
            let Ok(Ok(stream)) = handshake.await.map(|accepted| accepted.map(Box::new)) else { return };
            if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
                return Box::pin(http2::serve(stream, Arc::new(session), &mut tenancy.draining)).await;
            }
            stream
        }
    };
    http1::serve(socket, &session, &mut tenancy.draining).await;
}
