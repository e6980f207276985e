//! Serves one HTTP/1.1 connection, a request at a time.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use tokio::io::AsyncWriteExt;
use tokio::sync::{oneshot, watch};
use tokio::task::coop::unconstrained;
use tokio::time::timeout;

use super::closing::{BRIEFLY, discard, discard_while_it_flows, into_drain};
use super::head_timer::HeadTimer;
use super::inbound::Inbound;
use super::session::Session;
use crate::http1::{
    Malformed, Outgoing, ParsedRequest, ReadError, Reader, Recipient, Writer, wait_for_others,
};
use crate::net::Socket;
use crate::proxy::{Failure, Passage, Reply, Sequel};
use crate::reply::Problem;

/// How a connection ends.
enum Ending {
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

/// Gives the connection back if it turns out to be HTTP/2.
pub async fn serve(
    (reader, mut writer): (Reader, Writer),
    session: &Session,
    draining: &watch::Receiver<bool>,
) -> Option<Socket> {
    match converse(reader, &mut writer, session, draining).await {
        Ending::Http2(reader) => return Some(Box::new(tokio::io::join(reader, writer))),
        Ending::Abrupt => {}
        ending => {
            writer.shutdown().await.ok()?;
            Box::pin(linger(ending, draining)).await;
        }
    }
    None
}

async fn converse(
    mut reader: Reader,
    writer: &mut Writer,
    session: &Session,
    draining: &watch::Receiver<bool>,
) -> Ending {
    let mut timer = HeadTimer::start();
    // Only to wake this task. Polling it for each request would take a lock that all threads share.
    let mut draining = draining.clone();
    let mut drain_begins = pin!(unconstrained(draining.changed()));
    poll_fn(|context| Poll::Ready(drain_begins.as_mut().poll(context).is_ready())).await;

    // With TLS, that is agreed in the handshake.
    let mut may_be_http2 = !session.downstream.peer.tls;
    loop {
        let request = match poll_fn(|context| poll_request(context, &mut reader, &mut timer, session)).await {
            Ok(request) => request,
            Err(None) => return Ending::Orderly,
            Err(Some(_)) if may_be_http2 && reader.starts_with(b"PRI * HTTP/2.0\r\n") => {
                return Ending::Http2(reader);
            }
            Err(Some(problem)) => return Box::pin(refuse(problem, reader, writer, session)).await,
        };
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
            return Ending::Orderly;
        };

        let may_send_more = sender.keeps_alive;
        sender.keeps_alive &=
            !inbound.is_spoiled() && !session.gate().is_draining() && !matches!(sequel, Sequel::CutOff);
        let mut reply = Outgoing::reply(&head, body, &mut sender);
        drop(head);
        if let Err(failure) = send(&mut reply, passage.as_ref(), &mut inbound, writer).await {
            match &mut passage {
                Some(passage) => passage.end(Some(&failure)),
                None => {
                    session.log_unreadable(&format_args!("The gate's own reply was abandoned: {failure}."))
                }
            }
            // What the upstream did send is worth delivering, if its framing shows that more was to come.
            let shows_cut = matches!(failure, Failure::CutShort(_)) && !reply.ends_with_connection();
            return if shows_cut { Ending::Orderly } else { Ending::Abrupt };
        }
        drop(reply);
        let tunnel_passage = passage.take_if(|_| matches!(sequel, Sequel::Tunnel(_)));
        passage.into_iter().for_each(|mut passage| passage.end(None));

        reader = match (inbound.returned().await, sequel) {
            (Inbound::Ready(reader), Sequel::Tunnel(tunnel)) => {
                let outcome =
                    Box::pin(Passage::guard(tunnel_passage.as_ref(), tunnel.carry(reader, writer))).await;
                tunnel_passage.into_iter().for_each(|mut passage| passage.end(outcome.as_ref().err()));
                return Ending::Abrupt;
            }
            (Inbound::Ready(reader) | Inbound::Spoiled(reader), Sequel::CutOff) => {
                return Ending::Curt(reader);
            }
            (Inbound::Ready(reader), _) if sender.keeps_alive => reader,
            (Inbound::Ready(reader), _) if !may_send_more && !reader.has_unread() => return Ending::Orderly,
            (Inbound::Ready(reader) | Inbound::Spoiled(reader), _) => return Ending::Lingering(reader),
            (Inbound::Lent(_) | Inbound::Lost, _) => return Ending::Orderly,
        };
        timer.begin_idle();
        may_be_http2 = false;
    }
}

/// The error is what to tell the client before closing, if anything.
fn poll_request(
    context: &mut Context<'_>,
    reader: &mut Reader,
    timer: &mut HeadTimer,
    session: &Session,
) -> Poll<Result<ParsedRequest, Option<Problem>>> {
    match reader.poll_head(context) {
        Poll::Ready(Ok(request)) => return Poll::Ready(Ok(request)),
        Poll::Ready(Err(ReadError::Malformed(malformed))) => {
            return Poll::Ready(Err(Some(problem_for(malformed))));
        }
        Poll::Ready(Err(error)) => {
            if reader.has_unread() {
                session.log_unreadable(&format_args!("A request's head was abandoned: {error}."));
            }
            return Poll::Ready(Err(None));
        }
        Poll::Pending => {}
    }
    let has_begun = reader.has_unread();
    ready!(timer.poll_expired(context, has_begun, session.gate().is_draining()));
    let too_slow = || Problem::new(408, "timeout", "The request's head must arrive within 10 s.");
    Poll::Ready(Err(has_begun.then(too_slow)))
}

fn problem_for(malformed: Malformed) -> Problem {
    let (status, code) = match malformed {
        Malformed::HeadTooLarge(_) | Malformed::TooManyFields => (431, "head_too_large"),
        Malformed::Coding => (501, "invalid_request"),
        Malformed::Head | Malformed::Length | Malformed::Chunk => (400, "invalid_request"),
    };
    Problem::new(status, code, format!("The request is refused: {malformed}."))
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
) -> Result<(), Failure> {
    wait_for_others().await;
    let mut sending = poll_fn(|context| match reply.poll_send(context, writer) {
        Poll::Ready(sent) => Poll::Ready(sent.map_err(Failure::of_sending)),
        Poll::Pending => inbound.poll_gone(context).map(|()| Err(Failure::LeftReading)),
    });
    // Most replies leave in one write, and need no watching.
    match poll_fn(|context| Poll::Ready(Pin::new(&mut sending).poll(context))).await {
        Poll::Ready(sent) => sent,
        Poll::Pending => Box::pin(Passage::guard(passage, sending)).await,
    }
}

async fn refuse(problem: Problem, reader: Reader, writer: &mut Writer, session: &Session) -> Ending {
    session.log_unreadable(&problem.message);
    let Reply { head, body, .. } = problem.into();
    let mut reply = Outgoing::reply(&head, body, &mut Recipient::default());
    match poll_fn(|context| reply.poll_send(context, writer)).await {
        Ok(()) => Ending::Lingering(reader),
        Err(_) => Ending::Abrupt,
    }
}

async fn linger(ending: Ending, draining: &watch::Receiver<bool>) {
    match ending {
        Ending::Lingering(mut reader) => tokio::select! {
            biased;
            () = into_drain(draining, BRIEFLY) => {}
            () = discard_while_it_flows(&mut reader) => {}
        },
        Ending::Curt(mut reader) => drop(timeout(BRIEFLY, discard(&mut reader)).await),
        Ending::Abrupt | Ending::Orderly | Ending::Http2(_) => {}
    }
}
