//! Serves one HTTP/2 connection. The protocol is h2's; the limits and the way that a connection ends are here.

mod frame_rewriter;
mod hpack;
mod request_body;
mod response;
mod send_budget;
mod stream;

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use h2::Reason;
use h2::server::{Builder, Connection};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

pub use self::frame_rewriter::{RawPaths, wrap_io};
use self::send_budget::{Chunk, SendBudget};
use super::closing::{FIRST_REQUEST_GRACE, SHORT_LINGER, discard, into_drain};
use super::dispatch::ConnectionContext;
use super::head_timer::{HEAD_TIMEOUT, IDLE_TIMEOUT};
use crate::http1::{Parse, ParsedRequest};
use crate::net::Socket;

const MAX_STREAMS: u32 = 256;

/// How far one upload may run ahead of the upstream: 5 MB/s at a round trip of 50 ms.
const STREAM_WINDOW: u32 = 256 * 1024;

/// How far all may together. Until 64 have stalled, the others go on.
const CONNECTION_WINDOW: u32 = 64 * STREAM_WINDOW;

/// A GOAWAY that cannot be written by then is given up on.
const LAST_WRITE: Duration = Duration::from_millis(250);

/// There are no pings: one would wait behind the data of a slow download. TCP's keep-alive finds a vanished client.
fn settings() -> Builder {
    let mut builder = Builder::new();
    builder
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(ParsedRequest::MAX_HEAD_SIZE as u32)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(frame_rewriter::MAX_FRAME_SIZE as u32)
        // About 4,000 unread frames of one byte, each of which can keep a read buffer alive.
        .data_frame_budget(1024 * 1024)
        // So that one fast reply leaves room in the outbox for others.
        .max_send_buffer_size(send_budget::SIZE / 2)
        // A page that is left cancels all its requests at once. The default of 20 takes that for an attack.
        .max_pending_accept_reset_streams(2 * MAX_STREAMS as usize)
        // What was on its way to a stream that the gate reset is ignored for this long.
        .max_concurrent_reset_streams(2 * MAX_STREAMS as usize)
        .reset_stream_duration(Duration::from_secs(10))
        // Malformed requests, over the connection's life.
        .max_local_error_reset_streams(Some(1024));
    builder
}

pub async fn serve(mut socket: Socket, session: Arc<ConnectionContext>, draining: &watch::Receiver<bool>) {
    let targets = RawPaths::default();
    let handshake = timeout(HEAD_TIMEOUT, settings().handshake(wrap_io(&mut socket, targets.clone())));
    let connection = tokio::select! {
        handshake = handshake => match handshake {
            Ok(Ok(connection)) => connection,
            Ok(Err(error)) => return log_error(&session, &error),
            Err(_) => return,
        },
        () = into_drain(draining, FIRST_REQUEST_GRACE) => return,
    };
    if let Some(until) = serve_connection(connection, &targets, &session, draining).await {
        let _ = timeout_at(until, discard(&mut socket)).await;
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    AwaitingFirst,
    Serving,
    /// GOAWAY is sent: open streams run on, and the client takes new ones elsewhere.
    Closing {
        had_streams: bool,
    },
    /// The same, but its last stream lost its right, so the client is not waited for.
    CuttingOff,
}

/// Gives the time until which the client may still be reading, and so acknowledging, what was sent.
async fn serve_connection(
    mut connection: Connection<impl AsyncRead + AsyncWrite + Unpin, Chunk>,
    targets: &RawPaths,
    session: &Arc<ConnectionContext>,
    draining: &watch::Receiver<bool>,
) -> Option<Instant> {
    let (send_budget, mut streams) = (Arc::new(SendBudget::default()), JoinSet::new());
    let (mut phase, mut is_draining) = (Phase::AwaitingFirst, false);
    // Until then, the client may be reading a reply that it has a right to.
    let mut owed_until = Instant::now();
    let mut drain_begins = pin!(into_drain(draining, Duration::ZERO));
    // Counts only while no stream is open.
    let mut alarm = pin!(sleep_until(Instant::now() + HEAD_TIMEOUT));
    loop {
        let mut next_phase = phase;
        // The client comes last, or it could keep the others from their turn.
        tokio::select! {
            biased;
            () = &mut drain_begins, if !is_draining => {
                is_draining = true;
                let soon = alarm.deadline().min(Instant::now() + FIRST_REQUEST_GRACE);
                alarm.as_mut().reset(soon);
            }
            Some(ended) = streams.join_next() => {
                let was_cut_off = matches!(ended, Ok(stream::Ended::CutOff));
                if !was_cut_off {
                    owed_until = send_budget.read_by();
                }
                if streams.is_empty() {
                    let patience = if phase == Phase::Serving { IDLE_TIMEOUT } else { SHORT_LINGER };
                    alarm.as_mut().reset(Instant::now() + patience);
                    if was_cut_off && owed_until <= Instant::now() {
                        next_phase = Phase::CuttingOff;
                    }
                }
            }
            () = &mut alarm, if streams.is_empty() => match phase {
                Phase::Serving => next_phase = Phase::Closing { had_streams: false },
                Phase::Closing { .. } if send_budget.read_by() > Instant::now() => alarm.as_mut().reset(send_budget.read_by()),
                _ => {
                    connection.abrupt_shutdown(Reason::NO_ERROR);
                    let _ = timeout(LAST_WRITE, poll_fn(|context| connection.poll_closed(context))).await;
                    return None;
                }
            },
            accepted = connection.accept() => match accepted {
                Some(Ok((request, responder))) => {
                    let target = targets.take(responder.stream_id().as_u32());
                    // Boxed, as spawning would move it several times.
                    streams.spawn(Box::pin(stream::serve(session.clone(), send_budget.clone(), (request, target), responder)));
                    next_phase = match phase {
                        Phase::AwaitingFirst | Phase::Serving => Phase::Serving,
                        Phase::Closing { .. } | Phase::CuttingOff => Phase::Closing { had_streams: true },
                    };
                }
                Some(Err(error)) => {
                    log_error(session, &error);
                    send_budget.note_failure(&error);
                    // Each stream finds out, and says why it ended.
                    drop(connection);
                    streams.detach_all();
                    return (!error.is_io()).then(|| Instant::now() + SHORT_LINGER);
                }
                // The answer to the ping that goes with GOAWAY shows that all before it has been read.
                None if phase == (Phase::Closing { had_streams: false }) => return Some(Instant::now() + LAST_WRITE),
                None => return Some(send_budget.read_by().max(Instant::now() + SHORT_LINGER)),
            },
        }
        send_budget.note_streams(streams.len());
        if is_draining && next_phase == Phase::Serving {
            next_phase = Phase::Closing { had_streams: !streams.is_empty() || connection.has_streams() };
        }
        if next_phase != phase && next_phase != Phase::Serving {
            connection.graceful_shutdown();
            alarm.as_mut().reset(Instant::now() + SHORT_LINGER);
        }
        phase = next_phase;
    }
}

/// Clients often just hang up, and the streams that this cuts off have lines of their own.
fn log_error(session: &ConnectionContext, error: &h2::Error) {
    if error.get_io().is_none_or(|error| error.kind() == io::ErrorKind::TimedOut) && !error.is_remote() {
        session.log_unreadable(&format_args!("The HTTP/2 connection was ended: {error}."));
    }
}
