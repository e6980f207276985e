//! The write half of a client's TCP connection, below TLS and HTTP.

use std::any::Any;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::AsyncWrite;
use tokio::net::tcp::OwnedWriteHalf;

use crate::http1::Writer;
use crate::proxy::IdleTimeout;

type WritePoll = Poll<io::Result<usize>>;

/// A TCP write half with a send timeout.
///
/// Dropping it without a shutdown resets the connection (SO_LINGER 0). The kernel then stops sending to a revoked
/// client, and a truncated response cannot look complete.
pub struct ClientWriter {
    /// `None` only during `drop`.
    half: Option<OwnedWriteHalf>,
    idle_timeout: IdleTimeout,
    is_shut_down: bool,
}

impl ClientWriter {
    pub fn new(half: OwnedWriteHalf) -> Self {
        Self { half: Some(half), idle_timeout: IdleTimeout::default(), is_shut_down: false }
    }

    /// Sets TCP_CORK on a cleartext connection, so that the last bytes and the FIN share a packet.
    pub fn cork(writer: &Writer) {
        if let Some(Self { half: Some(_half), .. }) = (&**writer as &dyn Any).downcast_ref() {
            #[cfg(target_os = "linux")]
            let _ = SockRef::from(_half.as_ref()).set_tcp_cork(true);
        }
    }

    fn half(&mut self) -> io::Result<Pin<&mut OwnedWriteHalf>> {
        self.half.as_mut().map(Pin::new).ok_or_else(|| io::ErrorKind::NotConnected.into())
    }

    fn apply_timeout(&mut self, cx: &mut Context<'_>, written: WritePoll) -> WritePoll {
        if written.is_pending() {
            return self.idle_timeout.poll_expired(cx).map(|()| Err(io::ErrorKind::TimedOut.into()));
        }
        self.idle_timeout.note_progress();
        written
    }
}

impl AsyncWrite for ClientWriter {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> WritePoll {
        let written = self.half()?.poll_write(cx, buf);
        self.apply_timeout(cx, written)
    }

    fn poll_write_vectored(self: Pin<&mut Self>, cx: &mut Context<'_>, slices: &[IoSlice<'_>]) -> WritePoll {
        let this = self.get_mut();
        let written = this.half()?.poll_write_vectored(cx, slices);
        this.apply_timeout(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.half()?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.is_shut_down = true;
        self.half()?.poll_shutdown(cx)
    }
}

impl Drop for ClientWriter {
    fn drop(&mut self) {
        if !self.is_shut_down
            && let Some(half) = self.half.take()
        {
            let _ = SockRef::from(half.as_ref()).set_linger(Some(Duration::ZERO));
            // Dropping the half would send a FIN before the reset.
            half.forget();
        }
    }
}
