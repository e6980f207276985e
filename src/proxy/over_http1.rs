//! One attempt at a request, with an upstream that speaks HTTP/1.1.

use std::future::poll_fn;
use std::mem;
use std::task::Poll;

use axum::body::Body;
use http::StatusCode;

use super::body::{Afterwards, Relayed};
use super::connection::Connection;
use super::errand::{Miss, Request};
use super::exchange::Exchange;
use super::headers::{self, Carriage};
use super::tunnel::Tunnel;
use super::{Errand, Failure, Reply, Sequel, UpstreamError};
use crate::decision::Span;
use crate::http1::{BODY_READ, Framing, Outgoing, ParsedReply, ReadError};

/// Each of a connection's many streams holds this much while it waits for its turn.
const HTTP2_READ: usize = 16 * 1024;
/// A download is not copied on its way, so it can afford fewer and larger reads.
const DOWNLOAD_READ: usize = 256 * 1024;

impl Errand {
    pub(super) async fn over_http1(&mut self) -> Result<Reply, Miss> {
        let mut idle = self.passage.proxy.pool.take(&self.endpoint);
        loop {
            let is_reused = idle.is_some();
            let connection = match idle.take() {
                Some(connection) => connection,
                None => Box::pin(self.connect()).await.map_err(Miss::before_sending)?,
            };
            let Request::Http1(request) = &mut self.request else {
                unreachable!("a service has one protocol")
            };
            let mut exchange = Exchange::new(connection, mem::replace(request, Outgoing::raw(Body::empty())));
            let head =
                poll_fn(|context| match exchange.connection.poll_lapse(context, || self.passage.check()) {
                    Poll::Ready(refusal) => Poll::Ready(Err(Failure::Lapsed(refusal))),
                    Poll::Pending => exchange.poll_head(context),
                })
                .await;
            let was_closing = match &head {
                // Some servers say this as they close an idle connection.
                Ok(reply) => {
                    is_reused && reply.head.status == StatusCode::REQUEST_TIMEOUT && !reply.keeps_alive
                }
                Err(Failure::Upstream(UpstreamError::Reply(ReadError::Closed | ReadError::Io(_)))) => true,
                Err(_) => false,
            };
            let may_resend =
                was_closing && (self.may_repeat || exchange.request.sent() == 0) && exchange.request.rewind();
            let failure = match head {
                Ok(reply) if !may_resend => return Ok(self.relay(reply, exchange)),
                head => head.err(),
            };
            self.request = Request::Http1(exchange.request);
            // Otherwise it goes to a new connection, as the other idle ones are likely to be closing too.
            if let Some(failure) = failure.filter(|_| !(may_resend && is_reused)) {
                return Err(Miss { failure, may_resend });
            }
        }
    }

    async fn connect(&mut self) -> Result<Box<Connection>, Failure> {
        let connection =
            Connection::open(&self.endpoint, self.passage.proxy.pool.descriptor(&self.passage.held.share)?)
                .await?;
        self.passage.check().map_err(Failure::Lapsed).map(|()| connection)
    }

    fn relay(&mut self, reply: ParsedReply, mut exchange: Exchange) -> Reply {
        let Self { asked_for_head, carriage, .. } = *self;
        // After an early reply, the upstream may have taken the rest of the body for another request.
        let is_reusable =
            reply.allows_reuse(asked_for_head) && exchange.is_uploaded() && carriage != Carriage::Last;
        let (framing, keeps_alive, mut head) = (reply.framing(asked_for_head), reply.keeps_alive, reply.head);
        let is_switching = head.status == StatusCode::SWITCHING_PROTOCOLS;
        let may_switch = || carriage == Carriage::WebSocket && exchange.is_uploaded();
        if is_switching && !(may_switch() && headers::names_websocket(&head.headers)) {
            return self.fail(&UpstreamError::UnaskedUpgrade.into());
        }
        let passage = self.accept(
            &mut head,
            if matches!(framing, Framing::Length(_)) { Span::Call } else { Span::OpenEnded },
        );
        if !keeps_alive && !exchange.is_uploaded() {
            // The rest of the request's body may never be read.
            head.headers.append("connection", "close");
        }

        let (body, sequel) = if is_switching {
            (Body::empty(), Sequel::Tunnel(Tunnel(exchange.connection)))
        } else if let Some(whole) = exchange.take_whole_body(framing) {
            if is_reusable {
                passage.proxy.pool.put(exchange.connection);
            }
            (whole.into(), Sequel::Usual)
        } else {
            let afterwards = match is_reusable {
                true => Afterwards::Reuse(passage.proxy.clone()),
                false if exchange.is_uploading() => Afterwards::FinishUpload(Box::new(passage.clone())),
                false => Afterwards::Close,
            };
            let largest_read = match framing {
                _ if self.client_has_http2 => HTTP2_READ,
                Framing::Length(length) => length.min(DOWNLOAD_READ as u64) as usize,
                _ => BODY_READ,
            };
            (Body::new(Relayed::new(exchange, framing, afterwards, largest_read)), Sequel::Usual)
        };
        Reply { head, body, passage: Some(passage), sequel }
    }
}
