//! One HTTP/1.1 request, from its head to the end of its reply.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;

use tokio::io::AsyncWriteExt;
use tokio::sync::oneshot;

use super::inbound::Inbound;
use super::session::Session;
use super::socket::ClientWriter;
use crate::http1::{Outgoing, ParsedRequest, Reader, Writer, wait_for_others};
use crate::proxy::{Failure, Passage, Reply, Sequel};

/// How a connection ends.
pub enum Ending {
    /// With nothing lost if it is reset.
    Abrupt,
    /// Nothing more is expected from the client.
    Orderly,
    /// The client may still be sending.
    Lingering(Reader),
    /// The same, but it is not waited for.
    Curt(Reader),
    /// It goes on in HTTP/2, which the client knew to be spoken here.
    Http2(Reader),
}

/// Gives the reader back if another request may follow.
pub async fn answer(
    request: ParsedRequest,
    reader: Reader,
    writer: &mut Writer,
    session: &Session,
) -> Result<Reader, Ending> {
    let ParsedRequest { head, framing, expects_continue, mut sender } = request;
    let (on_first_read, body_is_wanted) = expects_continue.then(oneshot::channel).unzip();
    let (mut inbound, body) = Inbound::open_body(reader, framing, on_first_read);
    let reply = {
        let mut handling = session.handle(head, body);
        match handling.at_once() {
            None => await_reply(pin!(handling.reply()), body_is_wanted, &mut inbound, writer).await,
            ready => ready,
        }
    };
    let Some(Reply { head, body, mut passage, sequel }) = reply else {
        // It may have closed only its own side, and still be reading an earlier reply.
        return Err(Ending::Orderly);
    };

    let may_send_more = sender.keeps_alive;
    sender.keeps_alive &=
        !inbound.is_spoiled() && !session.gate().is_draining() && !matches!(sequel, Sequel::CutOff);
    let mut reply = Outgoing::reply(&head, body, &mut sender);
    drop(head);
    let ends_connection =
        !sender.keeps_alive && matches!((&inbound, &sequel), (Inbound::Ready(_), Sequel::Usual));
    if let Err(failure) = send(&mut reply, passage.as_ref(), &mut inbound, writer, ends_connection).await {
        match &mut passage {
            Some(passage) => passage.end(Some(&failure)),
            None => session.log_unreadable(&format_args!("The gate's own reply was abandoned: {failure}.")),
        }
        // What the upstream did send is worth delivering, if its framing shows that more was to come.
        let shows_cut = matches!(failure, Failure::CutShort(_)) && !reply.ends_with_connection();
        return Err(if shows_cut { Ending::Orderly } else { Ending::Abrupt });
    }
    drop(reply);
    let tunnel_passage = passage.take_if(|_| matches!(sequel, Sequel::Tunnel(_)));
    passage.into_iter().for_each(|mut passage| passage.end(None));

    match (inbound.returned().await, sequel) {
        (Inbound::Ready(reader), Sequel::Tunnel(tunnel)) => {
            let outcome =
                Box::pin(Passage::guard(tunnel_passage.as_ref(), tunnel.carry(reader, writer))).await;
            tunnel_passage.into_iter().for_each(|mut passage| passage.end(outcome.as_ref().err()));
            Err(Ending::Abrupt)
        }
        (Inbound::Ready(reader) | Inbound::Spoiled(reader), Sequel::CutOff) => Err(Ending::Curt(reader)),
        (Inbound::Ready(reader), _) if sender.keeps_alive => Ok(reader),
        (Inbound::Ready(reader), _) if !may_send_more && !reader.has_unread() => Err(Ending::Orderly),
        (Inbound::Ready(reader) | Inbound::Spoiled(reader), _) => Err(Ending::Lingering(reader)),
        (Inbound::Lent(_) | Inbound::Lost, _) => Err(Ending::Orderly),
    }
}

/// `None` if the client goes first.
async fn await_reply(
    mut reply: Pin<&mut impl Future<Output = Reply>>,
    body_is_wanted: Option<oneshot::Receiver<()>>,
    inbound: &mut Inbound,
    writer: &mut Writer,
) -> Option<Reply> {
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
    reply: &mut Outgoing,
    passage: Option<&Passage>,
    inbound: &mut Inbound,
    writer: &mut Writer,
    ends_connection: bool,
) -> Result<(), Failure> {
    wait_for_others().await;
    if ends_connection && poll_fn(|context| Poll::Ready(reply.is_at_hand(context))).await {
        ClientWriter::hold_for_shutdown(writer);
    }
    let sending = poll_fn(|context| match reply.poll_send(context, writer) {
        Poll::Ready(sent) => Poll::Ready(sent.map_err(Failure::of_sending)),
        Poll::Pending => inbound.poll_gone(context).map(|()| Err(Failure::LeftReading)),
    });
    Passage::guard(passage, sending).await
}
