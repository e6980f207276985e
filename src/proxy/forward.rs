//! A request's way to the upstream, and its reply's head on the way back.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::{Method, StatusCode, Version};
use http_body::Body as _;

use super::body::{Afterwards, Relayed};
use super::exchange::Exchange;
use super::failure::UpstreamError;
use super::headers::{self, Carriage};
use super::tunnel::Tunnel;
use super::{Downstream, Failure, Passage, Proxy, urls};
use crate::config::Endpoint;
use crate::decision::{Client, Permit, Snapshot, Span, cookies};
use crate::http1::{BODY_READ, Framing, Outgoing, ParsedReply, ReadError, ReplyHead, wait_for_others};
use crate::message::Head;
use crate::reply::{DASHBOARD, Problem, redirect_to};

/// Each of a connection's many streams holds this much while it waits for its turn.
const HTTP2_READ: usize = 16 * 1024;

pub struct Reply {
    pub head: ReplyHead,
    pub body: Body,
    /// Set if the reply is the upstream's.
    pub passage: Option<Passage>,
    pub sequel: Sequel,
}

/// What becomes of the client's connection after a reply.
pub enum Sequel {
    Usual,
    /// With a 101.
    Tunnel(Tunnel),
    /// The caller has lost the right, and is not waited for.
    CutOff,
}

impl Reply {
    pub fn own(head: ReplyHead, body: Body) -> Self {
        Self { head, body, passage: None, sequel: Sequel::Usual }
    }
}

impl<R: IntoResponse> From<R> for Reply {
    fn from(response: R) -> Self {
        let (parts, body) = response.into_response().into_parts();
        Self::own(ReplyHead { status: parts.status, reason: None, headers: (&parts.headers).into() }, body)
    }
}

impl Proxy {
    pub async fn forward(
        self: &Arc<Self>,
        permit: Permit,
        snapshot: Arc<Snapshot>,
        (mut head, body): (Head, Body),
        downstream: &Downstream,
    ) -> Reply {
        let Some(endpoint) = snapshot.config.upstream.endpoint.clone() else {
            return without_upstream(&snapshot, head.target.path()).into();
        };
        let client = Client { config: &snapshot.config, headers: &head.headers, peer: downstream.peer };
        let (address, client_has_tls) = (client.address(), client.is_https());
        if let Err(problem) = headers::check_request(&head) {
            self.gate.audit().failed("refused", &permit, address, &problem.message);
            return problem.into();
        }
        let carriage = Carriage::of(&head, &body);
        headers::prepare_request(&mut head, &permit, (&snapshot, &endpoint), downstream, carriage);
        let public_base = snapshot.config.server.base_path().to_owned();
        let asked_for_head = head.method == Method::HEAD;
        let largest_read = if head.version == Version::HTTP_2 { HTTP2_READ } else { BODY_READ };
        let may_repeat = body.is_end_stream() && permit.question().action.is_idempotent();
        let request = Outgoing::request(&endpoint.url.path, &head, body);
        // A reply may take hours, and must not keep a replaced token list in memory.
        drop((snapshot, head));

        let mut passage = Passage::new(self.clone(), permit, address);
        let (reply, mut exchange) = match self.exchange(&endpoint, request, may_repeat, &passage).await {
            Ok(exchanged) => exchanged,
            Err(failure) => return fail(&failure, passage),
        };
        // After an early reply, the upstream may have taken the rest of the body for another request.
        let is_reusable =
            reply.allows_reuse(asked_for_head) && exchange.is_uploaded() && carriage != Carriage::Last;
        let (framing, keeps_alive, mut head) = (reply.framing(asked_for_head), reply.keeps_alive, reply.head);
        let is_switching = head.status == StatusCode::SWITCHING_PROTOCOLS;
        let may_switch = || carriage == Carriage::WebSocket && exchange.is_uploaded();
        if is_switching && !(may_switch() && headers::names_websocket(&head.headers)) {
            return fail(&UpstreamError::UnaskedUpgrade.into(), passage);
        }
        headers::prepare_reply(&mut head.headers, is_switching);
        urls::relocate_redirects(&mut head.headers, &endpoint.url, &public_base, client_has_tls);
        if !keeps_alive && !exchange.is_uploaded() {
            // The rest of the request's body may never be read.
            head.headers.append("connection", "close");
        }
        if let Some(renewal) = passage.permit.take_renewal() {
            cookies::add_renewal(&mut head.headers, renewal);
        }
        passage.span = Some(if matches!(framing, Framing::Length(_)) { Span::Call } else { Span::OpenEnded });

        let (body, sequel) = if is_switching {
            (Body::empty(), Sequel::Tunnel(Tunnel(exchange.connection)))
        } else if let Some(whole) = exchange.take_whole_body(framing) {
            if is_reusable {
                self.pool.put(exchange.connection);
            }
            (whole.into(), Sequel::Usual)
        } else {
            let afterwards = match is_reusable {
                true => Afterwards::Reuse(self.clone()),
                false if exchange.is_uploading() => Afterwards::FinishUpload(Box::new(passage.clone())),
                false => Afterwards::Close,
            };
            (Body::new(Relayed::new(exchange, framing, afterwards, largest_read)), Sequel::Usual)
        };
        Reply { head, body, passage: Some(passage), sequel }
    }

    /// Sends the request and waits for the reply's head, for as long as that takes and the permit holds.
    ///
    /// A request may cross the upstream's closing of an idle connection. It then goes to another if none of it had
    /// left. Otherwise there is no telling whether it ran, and it is sent once more only if `may_repeat`.
    async fn exchange(
        &self,
        endpoint: &Arc<Endpoint>,
        mut request: Outgoing,
        may_repeat: bool,
        passage: &Passage,
    ) -> Result<(ParsedReply, Exchange), Failure> {
        wait_for_others().await;
        let mut idle = self.pool.take(endpoint);
        loop {
            let is_reused = idle.is_some();
            let connection = match idle {
                Some(connection) => connection,
                None => {
                    let connection = Box::pin(self.pool.open(endpoint)).await?;
                    passage.check().map_err(Failure::Lapsed)?;
                    connection
                }
            };
            let mut exchange = Exchange::new(connection, request);
            let head = poll_fn(|context| match exchange.connection.poll_lapse(context, || passage.check()) {
                Poll::Ready(refusal) => Poll::Ready(Err(Failure::Lapsed(refusal))),
                Poll::Pending => exchange.poll_head(context),
            })
            .await;
            let was_closing = match &head {
                // Some servers say this as they close an idle connection.
                Ok(reply) => reply.head.status == StatusCode::REQUEST_TIMEOUT && !reply.keeps_alive,
                Err(Failure::Upstream(UpstreamError::Reply(ReadError::Closed | ReadError::Io(_)))) => true,
                Err(_) => false,
            };
            let is_harmless = may_repeat || exchange.request.sent() == 0;
            if !(is_reused && was_closing && is_harmless && exchange.request.rewind()) {
                return head.map(|head| (head, exchange));
            }
            // The other idle ones are likely to be closing too.
            (request, idle) = (exchange.request, None);
        }
    }
}

fn fail(failure: &Failure, mut passage: Passage) -> Reply {
    passage.end(Some(failure));
    let sequel = if matches!(failure, Failure::Lapsed(_)) { Sequel::CutOff } else { Sequel::Usual };
    Reply { sequel, ..failure.to_problem().into() }
}

fn without_upstream(snapshot: &Snapshot, path: &[u8]) -> Response {
    let server = &snapshot.config.server;
    if matches!(path.strip_prefix(server.base_path().as_bytes()).unwrap_or(path), b"" | b"/") {
        redirect_to(StatusCode::FOUND, &server.link(DASHBOARD))
    } else {
        Problem::not_found("There is nothing here: the gate has no upstream.").into_response()
    }
}
