//! One attempt at a request, with an upstream that speaks HTTP/1.1.

use std::future::poll_fn;
use std::mem;
use std::task::Poll;

use axum::body::Body;
use http::StatusCode;

use super::body::{ConnectionReuse, UpstreamBody};
use super::connection::Connection;
use super::error::UpstreamError;
use super::exchange::Exchange;
use super::headers::{self, ConnectionMode};
use super::request::{AttemptError, UpstreamRequest};
use super::tunnel::Tunnel;
use super::{AfterResponse, ProxyError, ProxyRequest, ProxyResponse};
use crate::auth::TransferKind;
use crate::http1::{BODY_READ, Encoder, Framing, ParsedResponse, ReadError};

/// Each of a connection's many streams holds this much while it waits for its turn.
const HTTP2_READ: usize = 16 * 1024;
/// A download is not copied on its way, so it can afford fewer and larger reads.
const DOWNLOAD_READ: usize = 256 * 1024;

impl ProxyRequest {
    pub(super) async fn over_http1(&mut self) -> Result<ProxyResponse, AttemptError> {
        let mut idle = self.guard.proxy.pool.take(&self.backend);
        loop {
            let is_reused = idle.is_some();
            let connection = match idle.take() {
                Some(connection) => connection,
                None => Box::pin(self.connect()).await.map_err(AttemptError::before_sending)?,
            };
            let UpstreamRequest::Http1(request) = &mut self.request else {
                unreachable!("a service has one protocol")
            };
            let mut exchange = Exchange::new(connection, mem::replace(request, Encoder::raw(Body::empty())));
            let head =
                poll_fn(|context| match exchange.connection.poll_revoked(context, || self.guard.check()) {
                    Poll::Ready(reason) => Poll::Ready(Err(ProxyError::Revoked(reason))),
                    Poll::Pending => exchange.poll_head(context),
                })
                .await;
            let was_closing = match &head {
                // Some servers say this as they close an idle connection.
                Ok(reply) => {
                    is_reused && reply.head.status == StatusCode::REQUEST_TIMEOUT && !reply.keeps_alive
                }
                Err(ProxyError::Upstream(UpstreamError::Response(ReadError::Closed | ReadError::Io(_)))) => {
                    true
                }
                Err(_) => false,
            };
            let may_resend =
                was_closing && (self.may_repeat || exchange.request.sent() == 0) && exchange.request.rewind();
            let failure = match head {
                Ok(reply) if !may_resend => return Ok(self.relay(reply, exchange)),
                head => head.err(),
            };
            self.request = UpstreamRequest::Http1(exchange.request);
            // Otherwise it goes to a new connection, as the other idle ones are likely to be closing too.
            if let Some(failure) = failure.filter(|_| !(may_resend && is_reused)) {
                return Err(AttemptError { failure, may_resend });
            }
        }
    }

    async fn connect(&mut self) -> Result<Box<Connection>, ProxyError> {
        let connection = Connection::open(
            &self.backend,
            self.guard.proxy.pool.descriptor(&self.guard.resources.fd_quota)?,
        )
        .await?;
        self.guard.check().map_err(ProxyError::Revoked).map(|()| connection)
    }

    fn relay(&mut self, reply: ParsedResponse, mut exchange: Exchange) -> ProxyResponse {
        let Self { asked_for_head, connection_mode, .. } = *self;
        // After an early reply, the upstream may have taken the rest of the body for another request.
        let is_reusable = reply.allows_reuse(asked_for_head)
            && exchange.is_uploaded()
            && connection_mode != ConnectionMode::Close;
        let (framing, keeps_alive, mut head) = (reply.framing(asked_for_head), reply.keeps_alive, reply.head);
        let is_switching = head.status == StatusCode::SWITCHING_PROTOCOLS;
        let may_switch = || connection_mode == ConnectionMode::WebSocket && exchange.is_uploaded();
        if is_switching && !(may_switch() && headers::names_websocket(&head.headers)) {
            return self.fail(&UpstreamError::UnaskedUpgrade.into());
        }
        let guard = self.accept(
            &mut head,
            if matches!(framing, Framing::Length(_)) {
                TransferKind::Bounded
            } else {
                TransferKind::Streaming
            },
        );
        if !keeps_alive && !exchange.is_uploaded() {
            // The rest of the request's body may never be read.
            head.headers.append("connection", "close");
        }

        let (body, after) = if is_switching {
            (Body::empty(), AfterResponse::Tunnel(Tunnel(exchange.connection)))
        } else if let Some(whole) = exchange.take_whole_body(framing) {
            if is_reusable {
                guard.proxy.pool.put(exchange.connection);
            }
            (whole.into(), AfterResponse::Continue)
        } else {
            let reuse = match is_reusable {
                true => ConnectionReuse::Reuse(guard.proxy.clone()),
                false if exchange.is_uploading() => ConnectionReuse::FinishUpload(Box::new(guard.clone())),
                false => ConnectionReuse::Close,
            };
            let largest_read = match framing {
                _ if self.client_has_http2 => HTTP2_READ,
                Framing::Length(length) => length.min(DOWNLOAD_READ as u64) as usize,
                _ => BODY_READ,
            };
            (Body::new(UpstreamBody::new(exchange, framing, reuse, largest_read)), AfterResponse::Continue)
        };
        ProxyResponse { head, body, guard: Some(guard), after }
    }
}
