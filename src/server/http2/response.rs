//! The reply on an HTTP/2 stream, sent only as fast as the client takes it.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;

use axum::body::Body;
use bytes::{Bytes, BytesMut};
use h2::server::SendResponse;
use h2::{Reason, SendStream};
use http::{HeaderMap, HeaderName, Response, StatusCode};
use http_body::{Body as _, Frame};
use tokio::time::{Instant, sleep_until};

use super::send_budget::{self, Chunk, SendBudget};
use crate::http1::{NEVER_TRAILERS, ResponseHead, allows_body, with_date};
use crate::message::Headers;
use crate::proxy::{IDLE_TIMEOUT, ProxyError, TransferGuard};

/// Parts of a reply that are ready together share a frame up to this size.
const SMALL: usize = 1024;

/// HTTP/2 forbids these.
const OF_THE_CONNECTION: [&str; 6] =
    ["connection", "keep-alive", "proxy-connection", "te", "transfer-encoding", "upgrade"];

pub async fn send(
    head: ResponseHead,
    body: Body,
    asked_for_head: bool,
    guard: Option<&TransferGuard>,
    send_budget: &Arc<SendBudget>,
    responder: &mut SendResponse<Chunk>,
) -> Result<(), ProxyError> {
    let ResponseHead { status, mut headers, .. } = head;
    headers.remove_where(|name| OF_THE_CONNECTION.map(str::as_bytes).contains(&name));
    if !headers.has("date") {
        with_date(|date| headers.append("date", date));
    }
    match body.size_hint().exact() {
        _ if status == StatusCode::NO_CONTENT => headers.remove("content-length"),
        Some(length @ 1..) => headers.set("content-length", itoa::Buffer::new().format(length)),
        _ => {}
    }
    let has_body = !asked_for_head && allows_body(status) && !body.is_end_stream();
    let stream = responder.send_response(response(status, headers.to_map()), !has_body);
    drop(headers);
    let stream = stream
        .map_err(|_| ProxyError::ClosedBeforeResponse)
        .inspect_err(|_| responder.send_reset(Reason::INTERNAL_ERROR))?;
    if !has_body {
        return Ok(());
    }
    let mut sender = Sender { stream, send_budget };
    let sent = TransferGuard::guard(guard, sender.send_body(body)).await;
    sent.inspect_err(|failure| sender.break_off(failure, guard.is_some_and(|guard| guard.style.is_grpc)))
}

pub fn response(status: StatusCode, headers: HeaderMap) -> Response<()> {
    let mut response = Response::new(());
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

struct Sender<'a> {
    stream: SendStream<Chunk>,
    send_budget: &'a Arc<SendBudget>,
}

impl Sender<'_> {
    fn break_off(&mut self, failure: &ProxyError, is_grpc: bool) {
        let mut status = Headers::default();
        failure.to_problem().grpc_status().into_iter().for_each(|(name, value)| status.append(name, value));
        let is_worth_saying = is_grpc && matches!(failure, ProxyError::Revoked(_) | ProxyError::Truncated(_));
        if !is_worth_saying || self.stream.send_trailers(status.to_map()).is_err() {
            // Not REFUSED_STREAM, which would have the client send the request again.
            self.stream.send_reset(Reason::INTERNAL_ERROR);
        }
    }

    async fn send_body(&mut self, mut body: Body) -> Result<(), ProxyError> {
        loop {
            let (data, end) = self.unless_reset(gather(&mut body)).await?;
            let is_last = matches!(end, Some(Ok(None))) || (end.is_none() && body.is_end_stream());
            self.send_data(data, is_last).await?;
            match end.transpose().map_err(ProxyError::of_reply)?.flatten() {
                Some(mut trailers) => {
                    let is_unwanted = |name: &&HeaderName| {
                        NEVER_TRAILERS.iter().chain(&OF_THE_CONNECTION).any(|&never| name.as_str() == never)
                    };
                    while let Some(name) = trailers.keys().find(is_unwanted).cloned() {
                        trailers.remove(name);
                    }
                    return self.stream.send_trailers(trailers).map_err(|_| ProxyError::ClosedDuringResponse);
                }
                None if is_last => return Ok(()),
                None => {}
            }
        }
    }

    /// Only as much as the client's windows allow is handed to h2, so nothing in the outbox waits for them.
    async fn send_data(&mut self, mut data: Bytes, is_last: bool) -> Result<(), ProxyError> {
        let mut must_end = is_last;
        while !data.is_empty() || must_end {
            let (send_budget, since) = (self.send_budget, Instant::now());
            let next = async {
                self.stream.reserve_capacity(data.len());
                while !data.is_empty() && self.stream.capacity() == 0 {
                    let granted = poll_fn(|context| self.stream.poll_capacity(context)).await;
                    granted.and_then(Result::ok).ok_or(ProxyError::ClosedDuringResponse)?;
                }
                let length = self.stream.capacity().min(data.len()).min(send_budget::SIZE / 2);
                self.unless_reset(send_budget.admit(data.split_to(length))).await
            };
            let stalled = async {
                while send_budget.write_deadline(since) > Instant::now() {
                    sleep_until(send_budget.write_deadline(since).min(Instant::now() + IDLE_TIMEOUT)).await;
                }
            };
            let piece = tokio::select! {
                biased;
                piece = next => piece?,
                () = stalled => return Err(ProxyError::WriteTimeout),
            };
            let ends = is_last && data.is_empty();
            self.stream.send_data(piece, ends).map_err(|_| ProxyError::ClosedDuringResponse)?;
            must_end &= !ends;
        }
        Ok(())
    }

    async fn unless_reset<T>(&mut self, wait: impl Future<Output = T>) -> Result<T, ProxyError> {
        let mut wait = pin!(wait);
        poll_fn(|context| match self.stream.poll_reset(context) {
            Poll::Ready(_) => Poll::Ready(Err(ProxyError::ClosedDuringResponse)),
            Poll::Pending => wait.as_mut().poll(context).map(Ok),
        })
        .await
    }
}

/// How a body ended: with trailers, without, or in failure.
type End = Result<Option<HeaderMap>, axum::Error>;

/// The next data, and the end if that came with it. Small parts are copied, or each would keep a read buffer alive.
async fn gather(body: &mut Body) -> (Bytes, Option<End>) {
    let mut gathered = BytesMut::new();
    let mut large = None;
    let end = poll_fn(|context| {
        while gathered.len() < SMALL {
            match Pin::new(&mut *body).poll_frame(context).map_ok(Frame::into_data) {
                Poll::Pending if gathered.is_empty() => return Poll::Pending,
                Poll::Pending => break,
                Poll::Ready(Some(Ok(Ok(data)))) if gathered.is_empty() && data.len() >= SMALL => {
                    large = Some(data);
                    break;
                }
                Poll::Ready(Some(Ok(Ok(data)))) => gathered.extend_from_slice(&data),
                Poll::Ready(Some(Ok(Err(frame)))) => {
                    return Poll::Ready(Some(Ok(frame.into_trailers().ok())));
                }
                Poll::Ready(Some(Err(error))) => return Poll::Ready(Some(Err(error))),
                Poll::Ready(None) => return Poll::Ready(Some(Ok(None))),
            }
        }
        Poll::Ready(None)
    })
    .await;
    (large.unwrap_or_else(|| gathered.freeze()), end)
}
