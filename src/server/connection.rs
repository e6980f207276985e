//! A client's connection: TLS, if that is on, and then the version of HTTP that it speaks.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use tokio::io::{AsyncWriteExt, Join, join};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedReadHalf;
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::closing::{FIRST_REQUEST_GRACE, into_drain};
use super::head_timer::HEAD_TIMEOUT;
use super::session::Session;
use super::socket::ClientWriter;
use super::{http1, http2};
use crate::config::Door;
use crate::config::tls::Tls;
use crate::features::listeners::tls_settings;
use crate::http1::{Reader, Writer, split};
use crate::proxy::{Downstream, Proxy, Share};

type ClientSocket = Join<OwnedReadHalf, ClientWriter>;

/// What a connection holds for as long as its socket is open.
pub struct Tenancy {
    pub _descriptor: OwnedSemaphorePermit,
    /// Its count is the worker's load.
    pub _seat: Arc<()>,
    pub draining: watch::Receiver<bool>,
}

pub async fn serve(
    stream: std::net::TcpStream,
    (peer, door, share): (IpAddr, Door, Share),
    proxy: Arc<Proxy>,
    tenancy: Tenancy,
) {
    let Ok(stream) = TcpStream::from_std(stream) else { return };
    let (reading, writing) = stream.into_split();
    let writing = ClientWriter::new(writing);
    let tls = proxy.gate().snapshot().config.server.tls.clone();
    let session = Session { proxy, downstream: Downstream::new(peer, tls.is_some(), door, share) };
    let halves: (Reader, Writer) = match tls {
        None => (Reader::new(reading), Box::new(writing)),
        // The futures are boxed, so that a plain connection does not pay for their size.
        Some(tls) => {
            let Some(stream) = Box::pin(shake_hands(tls, join(reading, writing), &session, &tenancy)).await
            else {
                return;
            };
            match stream.get_ref().1.alpn_protocol() {
                Some(b"h2") => {
                    return Box::pin(http2::serve(stream, Arc::new(session), &tenancy.draining)).await;
                }
                Some(b"http/1.1") | None => split(stream),
                // An authority has seen the proof that it came for.
                Some(_) => {
                    return drop(
                        Box::pin(timeout(HEAD_TIMEOUT, AsyncWriteExt::shutdown(&mut { stream }))).await,
                    );
                }
            }
        }
    };
    if let Some(socket) = http1::serve(halves, &session, &tenancy.draining).await {
        Box::pin(http2::serve(socket, Arc::new(session), &tenancy.draining)).await;
    }
}

async fn shake_hands(
    tls: Tls,
    stream: ClientSocket,
    session: &Session,
    tenancy: &Tenancy,
) -> Option<Box<TlsStream<ClientSocket>>> {
    let acceptor = TlsAcceptor::from(tls_settings(session.gate(), &tls)?);
    let handshake = tokio::select! {
        handshake = timeout(HEAD_TIMEOUT, acceptor.accept(stream)) => handshake.ok()?,
        () = into_drain(&tenancy.draining, FIRST_REQUEST_GRACE) => return None,
    };
    // Health checks that only connect would fill the log.
    if let Some(error) = handshake.as_ref().err().filter(|error| error.kind() == io::ErrorKind::InvalidData) {
        session.log_unreadable(&format_args!("The TLS handshake failed: {error}."));
    }
    handshake.ok().map(Box::new)
}
