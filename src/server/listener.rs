//! A listening socket. It hands out connections that no runtime knows yet, so that any worker can take them.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::task::{Context, Poll, ready};

use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::net::set_socket_options;

const BACKLOG: i32 = 4096;

/// By itself the kernel takes megabytes for a slow client, which then seems to stall while they leave.
#[cfg(target_os = "linux")]
const MAX_UNSENT_BYTES: u32 = 256 * 1024;

pub struct Listener(AsyncFd<mio::net::TcpListener>);

impl Listener {
    pub fn open(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        // Connections inherit these.
        #[cfg(target_os = "linux")]
        {
            let _ = socket.set_tcp_notsent_lowat(MAX_UNSENT_BYTES);
            set_socket_options(&socket);
        }
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        #[allow(
            deprecated,
            reason = "it is unsound only if the descriptor is replaced, and this one never is"
        )]
        AsyncFd::with_interest(mio::net::TcpListener::from_std(socket.into()), Interest::READABLE).map(Self)
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.0.get_ref().local_addr()
    }

    pub fn poll_accept(&self, context: &mut Context<'_>) -> Poll<io::Result<(TcpStream, SocketAddr)>> {
        loop {
            if let Ok(accepted) =
                ready!(self.0.poll_read_ready(context))?.try_io(|listener| listener.get_ref().accept())
            {
                let (stream, peer) = accepted?;
                if !cfg!(target_os = "linux") {
                    set_socket_options(&SockRef::from(&stream));
                }
                return Poll::Ready(Ok((stream.into(), peer)));
            }
        }
    }
}
