//! Serves one HTTP/1.1 connection, a request at a time.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use tokio::io::AsyncWriteExt;
use tokio::sync::watch;
use tokio::task::coop::unconstrained;
use tokio::time::timeout;

use super::closing::{SHORT_LINGER, discard, discard_while_it_flows, into_drain};
use super::dispatch::ConnectionContext;
use super::exchange::{Close, answer};
use super::head_timer::HeadTimer;
use crate::http1::{Encoder, Malformed, ParsedRequest, ReadError, Reader, ResponseContext, Writer};
use crate::net::Socket;
use crate::proxy::ProxyResponse;
use crate::response::ApiError;

/// Gives the connection back if it turns out to be HTTP/2.
pub async fn serve(
    (reader, mut writer): (Reader, Writer),
    session: &ConnectionContext,
    draining: &watch::Receiver<bool>,
) -> Option<Socket> {
    match serve_connection(reader, &mut writer, session, draining).await {
        Close::Http2(reader) => return Some(Box::new(tokio::io::join(reader, writer))),
        Close::Reset => {}
        ending => {
            writer.shutdown().await.ok()?;
            Box::pin(linger(ending, draining)).await;
        }
    }
    None
}

async fn serve_connection(
    mut reader: Reader,
    writer: &mut Writer,
    session: &ConnectionContext,
    draining: &watch::Receiver<bool>,
) -> Close {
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
            Err(None) => return Close::Graceful,
            Err(Some(_)) if may_be_http2 && reader.starts_with(b"PRI * HTTP/2.0\r\n") => {
                return Close::Http2(reader);
            }
            Err(Some(problem)) => return Box::pin(refuse(problem, reader, writer, session)).await,
        };
        // Boxed, so that an idle connection does not keep its room.
        reader = match Box::pin(answer(request, reader, writer, session)).await {
            Ok(reader) => reader,
            Err(ending) => return ending,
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
    session: &ConnectionContext,
) -> Poll<Result<ParsedRequest, Option<ApiError>>> {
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
    ready!(timer.poll_expired(context, has_begun, session.runtime().is_draining()));
    let too_slow = || ApiError::new(408, "timeout", "The request's head must arrive within 10 s.");
    Poll::Ready(Err(has_begun.then(too_slow)))
}

fn problem_for(malformed: Malformed) -> ApiError {
    let (status, code) = match malformed {
        Malformed::HeadTooLarge(_) | Malformed::TooManyFields => (431, "head_too_large"),
        Malformed::Coding => (501, "invalid_request"),
        Malformed::Head | Malformed::Length | Malformed::Chunk => (400, "invalid_request"),
    };
    ApiError::new(status, code, format!("The request is refused: {malformed}."))
}

async fn refuse(
    problem: ApiError,
    reader: Reader,
    writer: &mut Writer,
    session: &ConnectionContext,
) -> Close {
    session.log_unreadable(&problem.message);
    let ProxyResponse { head, body, .. } = problem.into();
    let mut reply = Encoder::reply(&head, body, &mut ResponseContext::default());
    match poll_fn(|context| reply.poll_send(context, writer)).await {
        Ok(()) => Close::Lingering(reader),
        Err(_) => Close::Reset,
    }
}

async fn linger(ending: Close, draining: &watch::Receiver<bool>) {
    match ending {
        Close::Lingering(mut reader) => tokio::select! {
            biased;
            () = into_drain(draining, SHORT_LINGER) => {}
            () = discard_while_it_flows(&mut reader) => {}
        },
        Close::ShortLinger(mut reader) => drop(timeout(SHORT_LINGER, discard(&mut reader)).await),
        Close::Reset | Close::Graceful | Close::Http2(_) => {}
    }
}
