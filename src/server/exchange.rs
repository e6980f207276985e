//! One HTTP/1.1 request, from its head to the end of its reply.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;

use tokio::io::AsyncWriteExt;
use tokio::sync::oneshot;

use super::dispatch::ConnectionContext;
use super::request_body::ReadState;
use super::socket::ClientWriter;
use crate::http1::{Encoder, ParsedRequest, Reader, Writer, yield_batch};
use crate::proxy::{AfterResponse, ProxyError, ProxyResponse, TransferGuard};

/// How a connection ends.
pub enum Close {
    /// With nothing lost if it is reset.
    Reset,
    /// Nothing more is expected from the client.
    Graceful,
    /// The client may still be sending.
    Lingering(Reader),
    /// The same, but it is not waited for.
    ShortLinger(Reader),
    /// It goes on in HTTP/2, which the client knew to be spoken here.
    Http2(Reader),
}

/// Gives the reader back if another request may follow.
pub async fn answer(
    request: ParsedRequest,
    reader: Reader,
    writer: &mut Writer,
    session: &ConnectionContext,
) -> Result<Reader, Close> {
    let ParsedRequest { head, framing, expects_continue, mut sender } = request;
    let (on_first_read, body_is_wanted) = expects_continue.then(oneshot::channel).unzip();
    let (mut inbound, body) = ReadState::open_body(reader, framing, on_first_read);
    let reply = {
        let mut pending = session.handle(head, body);
        match pending.try_ready() {
            None => await_reply(pin!(pending.reply()), body_is_wanted, &mut inbound, writer).await,
            ready => ready,
        }
    };
    let Some(ProxyResponse { head, body, mut guard, after }) = reply else {
        // It may have closed only its own side, and still be reading an earlier reply.
        return Err(Close::Graceful);
    };

    let may_send_more = sender.keeps_alive;
    sender.keeps_alive &=
        !inbound.is_desynced() && !session.runtime().is_draining() && !matches!(after, AfterResponse::Abort);
    let mut reply = Encoder::reply(&head, body, &mut sender);
    drop(head);
    let ends_connection =
        !sender.keeps_alive && matches!((&inbound, &after), (ReadState::Ready(_), AfterResponse::Continue));
    if let Err(failure) = send(&mut reply, guard.as_ref(), &mut inbound, writer, ends_connection).await {
        match &mut guard {
            Some(guard) => guard.end(Some(&failure)),
            None => session.log_unreadable(&format_args!("The gate's own reply was abandoned: {failure}.")),
        }
        // What the upstream did send is worth delivering, if its framing shows that more was to come.
        let shows_cut = matches!(failure, ProxyError::Truncated(_)) && !reply.ends_with_connection();
        return Err(if shows_cut { Close::Graceful } else { Close::Reset });
    }
    drop(reply);
    let tunnel_guard = guard.take_if(|_| matches!(after, AfterResponse::Tunnel(_)));
    guard.into_iter().for_each(|mut guard| guard.end(None));

    match (inbound.returned().await, after) {
        (ReadState::Ready(reader), AfterResponse::Tunnel(tunnel)) => {
            let outcome =
                Box::pin(TransferGuard::guard(tunnel_guard.as_ref(), tunnel.run(reader, writer))).await;
            tunnel_guard.into_iter().for_each(|mut guard| guard.end(outcome.as_ref().err()));
            Err(Close::Reset)
        }
        (ReadState::Ready(reader) | ReadState::Desynced(reader), AfterResponse::Abort) => {
            Err(Close::ShortLinger(reader))
        }
        (ReadState::Ready(reader), _) if sender.keeps_alive => Ok(reader),
        (ReadState::Ready(reader), _) if !may_send_more && !reader.has_unread() => Err(Close::Graceful),
        (ReadState::Ready(reader) | ReadState::Desynced(reader), _) => Err(Close::Lingering(reader)),
        (ReadState::InBody(_) | ReadState::Lost, _) => Err(Close::Graceful),
    }
}

/// `None` if the client goes first.
async fn await_reply(
    mut reply: Pin<&mut impl Future<Output = ProxyResponse>>,
    body_is_wanted: Option<oneshot::Receiver<()>>,
    inbound: &mut ReadState,
    writer: &mut Writer,
) -> Option<ProxyResponse> {
    if let Some(body_is_wanted) = body_is_wanted {
        tokio::select! {
            biased;
            Ok(()) = body_is_wanted => {
                writer.write_all(b"HTTP/1.1 100 Continue\r\n\r\n").await.ok()?;
                writer.flush().await.ok()?;
            }
            reply = &mut reply => return Some(reply),
            () = poll_fn(|context| inbound.poll_gone(context)) => return None,
        }
    }
    let mut has_waited = false;
    poll_fn(|context| match reply.as_mut().poll(context) {
        Poll::Ready(reply) => Poll::Ready(Some(reply)),
        // A request for the upstream first lets others run, and is back at once.
        Poll::Pending if !std::mem::replace(&mut has_waited, true) => {
            context.waker().wake_by_ref();
            Poll::Pending
        }
        Poll::Pending => inbound.poll_gone(context).map(|()| None),
    })
    .await
}

async fn send(
    reply: &mut Encoder,
    guard: Option<&TransferGuard>,
    inbound: &mut ReadState,
    writer: &mut Writer,
    ends_connection: bool,
) -> Result<(), ProxyError> {
    yield_batch().await;
    if ends_connection && poll_fn(|context| Poll::Ready(reply.is_buffered(context))).await {
        ClientWriter::hold_for_shutdown(writer);
    }
    let sending = poll_fn(|context| match reply.poll_send(context, writer) {
        Poll::Ready(sent) => Poll::Ready(sent.map_err(ProxyError::of_sending)),
        Poll::Pending => inbound.poll_gone(context).map(|()| Err(ProxyError::ClosedDuringResponse)),
    });
    TransferGuard::guard(guard, sending).await
}
