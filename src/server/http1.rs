//! Serves one HTTP/1.1 connection, a request at a time.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::StatusCode;
use tokio::io::{AsyncWriteExt, copy, sink};
use tokio::sync::{oneshot, watch};
use tokio::task::coop::unconstrained;
use tokio::time::timeout;

use super::head_timer::HeadTimer;
use super::inbound::Inbound;
use super::session::Session;
use crate::api::Problem;
use crate::http1::{
    self, Malformed, Outgoing, ParsedRequest, ReadError, Reader, Recipient, Writer, wait_for_others,
};
use crate::net::Socket;
use crate::proxy::Reply;

/// Closing with input unread resets the connection, and the client might never see the reply.
const LINGER: Duration = Duration::from_secs(1);

pub async fn serve(socket: Socket, session: &Session, draining: &mut watch::Receiver<bool>) {
    let (mut reader, mut writer) = http1::split(socket);
    let mut timer = HeadTimer::start();
    // One that came during the drain gets one answer.
    let is_newcomer = *draining.borrow_and_update();
    // Only to wake this task. Polling it for each request would take a lock that all threads share.
    let mut drain_begins = pin!(unconstrained(draining.changed()));
    poll_fn(|context| Poll::Ready(drain_begins.as_mut().poll(context).is_ready())).await;
    let must_leave = || session.gate().is_draining() && !is_newcomer;

    loop {
        let request =
            match poll_fn(|context| poll_request(context, &mut reader, &mut timer, must_leave)).await {
                Ok(request) => request,
                Err(None) => return close(writer, None).await,
                Err(Some(problem)) => return Box::pin(refuse(problem, reader, writer)).await,
            };
        let ParsedRequest { head, framing, expects_continue, mut sender } = request;
        let (on_first_read, body_is_wanted) = expects_continue.then(oneshot::channel).unzip();
        let (mut inbound, body) = Inbound::open_body(reader, framing, on_first_read);
        let Some(Reply { head, body, tunnel }) =
            await_reply(pin!(session.handle(head, body)), body_is_wanted, &mut inbound, &mut writer).await
        else {
            return;
        };

        sender.keeps_alive &= !inbound.is_spoiled() && !session.gate().is_draining();
        let reply = Outgoing::reply(&head, body, &mut sender);
        drop(head);
        if !send(reply, &mut inbound, &mut writer).await {
            return;
        }
        reader = match (inbound.returned().await, tunnel) {
            (Inbound::Ready(reader), Some(tunnel)) => {
                return Box::pin(tunnel.carry(session.gate(), reader, writer)).await;
            }
            (Inbound::Ready(reader), None) if sender.keeps_alive => reader,
            (Inbound::Ready(reader), None) => {
                return close(writer, Some(reader).filter(Reader::has_unread)).await;
            }
            (Inbound::Spoiled(reader), _) => return close(writer, Some(reader)).await,
            (Inbound::Lent(_) | Inbound::Lost, _) => return,
        };
        timer.begin_idle();
    }
}

/// The error is what to tell the client before closing, if anything.
fn poll_request(
    context: &mut Context<'_>,
    reader: &mut Reader,
    timer: &mut HeadTimer,
    must_leave: impl Fn() -> bool,
) -> Poll<Result<ParsedRequest, Option<Problem>>> {
    if let Poll::Ready(head) = reader.poll_head(context) {
        return Poll::Ready(head.map_err(|error| match error {
            ReadError::Malformed(malformed) => Some(problem_for(malformed)),
            ReadError::Io(_) | ReadError::Closed => None,
        }));
    }
    let has_begun = reader.has_unread();
    if has_begun || !must_leave() {
        ready!(timer.poll_expired(context, has_begun));
    }
    let too_slow = || {
        Problem::new(StatusCode::REQUEST_TIMEOUT, "timeout", "The request's head must arrive within 10 s.")
    };
    Poll::Ready(Err(has_begun.then(too_slow)))
}

fn problem_for(malformed: Malformed) -> Problem {
    let (status, code) = match malformed {
        Malformed::HeadTooLarge(_) | Malformed::TooManyFields => {
            (StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "head_too_large")
        }
        Malformed::Coding => (StatusCode::NOT_IMPLEMENTED, "invalid_request"),
        Malformed::Head | Malformed::Length | Malformed::Chunk => {
            (StatusCode::BAD_REQUEST, "invalid_request")
        }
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
    poll_fn(|context| match reply.as_mut().poll(context) {
        Poll::Ready(reply) => Poll::Ready(Some(reply)),
        Poll::Pending => inbound.poll_gone(context).map(|()| None),
    })
    .await
}

/// Whether all of it was sent.
async fn send(mut reply: Outgoing, inbound: &mut Inbound, writer: &mut Writer) -> bool {
    wait_for_others().await;
    poll_fn(|context| match reply.poll_send(context, writer) {
        Poll::Ready(sent) => Poll::Ready(sent.is_ok()),
        Poll::Pending => inbound.poll_gone(context).map(|()| false),
    })
    .await
}

async fn refuse(problem: Problem, reader: Reader, mut writer: Writer) {
    let Reply { head, body, .. } = problem.into();
    let mut reply = Outgoing::reply(&head, body, &mut Recipient::default());
    let _ = timeout(LINGER, poll_fn(|context| reply.poll_send(context, &mut writer))).await;
    close(writer, Some(reader)).await;
}

/// `unread` is input to throw away first.
async fn close(mut writer: Writer, unread: Option<Reader>) {
    let orderly = async {
        if let (Ok(()), Some(mut reader)) = (writer.shutdown().await, unread) {
            let _ = copy(&mut reader, &mut sink()).await;
        }
    };
    let _ = Box::pin(timeout(LINGER, orderly)).await;
}
