//! The sending half of a client's TCP connection, below TLS and every version of HTTP.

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

/// Writing fails if the client takes nothing for too long. Dropped without a shutdown, the connection is reset, so
/// that the kernel does not go on sending to a client that was cut off, and no reply that was cut looks whole.
pub struct ClientWriter {
    /// Taken only when this is dropped.
    half: Option<OwnedWriteHalf>,
    idle_timeout: IdleTimeout,
    is_shut_down: bool,
}

impl ClientWriter {
    pub fn new(half: OwnedWriteHalf) -> Self {
        Self { half: Some(half), idle_timeout: IdleTimeout::default(), is_shut_down: false }
    }

    /// Has the last bytes of a plain connection leave in one packet with its end.
    pub fn hold_for_shutdown(writer: &Writer) {
        if let Some(Self { half: Some(_half), .. }) = (&**writer as &dyn Any).downcast_ref() {
            #[cfg(target_os = "linux")]
            let _ = SockRef::from(_half.as_ref()).set_tcp_cork(true);
        }
    }

    fn half(&mut self) -> io::Result<Pin<&mut OwnedWriteHalf>> {
        self.half.as_mut().map(Pin::new).ok_or_else(|| io::ErrorKind::NotConnected.into())
    }

    fn watch(
        &mut self,
        context: &mut Context<'_>,
        written: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if written.is_pending() {
            return self.idle_timeout.poll_expired(context).map(|()| Err(io::ErrorKind::TimedOut.into()));
        }
        self.idle_timeout.note_progress();
        written
    }
}

impl AsyncWrite for ClientWriter {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = self.half()?.poll_write(context, bytes);
        self.watch(context, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = self.half()?.poll_write_vectored(context, slices);
        self.watch(context, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.half()?.poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.is_shut_down = true;
        self.half()?.poll_shutdown(context)
    }
}

impl Drop for ClientWriter {
    fn drop(&mut self) {
        if let Some(half) = self.half.take().filter(|_| !self.is_shut_down) {
            let _ = SockRef::from(half.as_ref()).set_linger(Some(Duration::ZERO));
            // Dropping it would end the stream in good order first.
            half.forget();
        }
    }
}
