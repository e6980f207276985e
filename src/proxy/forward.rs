//! A request's way to the upstream, and its reply's head on the way back.

use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::task::Poll;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::{HeaderValue, Method, StatusCode, Version};
use http_body::Body as _;

use super::body::{Afterwards, Relayed};
use super::connection::Connection;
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

/// A request that is ready to go. A reply may take hours, so it holds no snapshot and no head.
pub struct Errand {
    endpoint: Arc<Endpoint>,
    request: Outgoing,
    passage: Passage,
    renewal: Option<Box<HeaderValue>>,
    public_base: Box<str>,
    carriage: Carriage,
    client_has_tls: bool,
    client_has_http2: bool,
    asked_for_head: bool,
    may_repeat: bool,
}

impl Errand {
    pub fn new(
        proxy: &Arc<Proxy>,
        mut permit: Permit,
        snapshot: &Snapshot,
        (mut head, body): (Head, Body),
        downstream: &Downstream,
    ) -> Result<Self, Box<Response>> {
        let Some(endpoint) = snapshot.config.upstream.endpoint.clone() else {
            return Err(without_upstream(snapshot, head.target.path()).into());
        };
        let client = Client { config: &snapshot.config, headers: &head.headers, peer: downstream.peer };
        let (address, client_has_tls) = (client.address(), client.is_https());
        if let Err(problem) = headers::check_request(&head) {
            proxy.gate.audit().failed("refused", &permit, address, &problem.message);
            return Err(problem.into_response().into());
        }
        let carriage = Carriage::of(&head, &body);
        headers::prepare_request(&mut head, &permit, (snapshot, &endpoint), downstream, carriage);
        Ok(Self {
            may_repeat: body.is_end_stream() && permit.question().action.is_idempotent(),
            request: Outgoing::request(&endpoint.url.path, &head, body),
            endpoint,
            renewal: permit.take_renewal().map(Box::new),
            passage: Passage::new(proxy.clone(), permit, address),
            public_base: snapshot.config.server.base_path().into(),
            carriage,
            client_has_tls,
            client_has_http2: head.version == Version::HTTP_2,
            asked_for_head: head.method == Method::HEAD,
        })
    }

    /// Sends the request and waits for the reply's head, for as long as that takes and the permit holds.
    ///
    /// A request may cross the upstream's closing of an idle connection. It then goes to another if none of it had
    /// left. Otherwise there is no telling whether it ran, and it is sent once more only if it may be repeated.
    pub async fn run(&mut self) -> Reply {
        wait_for_others().await;
        let mut idle = self.passage.proxy.pool.take(&self.endpoint);
        loop {
            let is_reused = idle.is_some();
            let connection = match idle.take() {
                Some(connection) => connection,
                None => match Box::pin(self.connect()).await {
                    Ok(connection) => connection,
                    Err(failure) => return self.fail(&failure),
                },
            };
            let mut exchange =
                Exchange::new(connection, mem::replace(&mut self.request, Outgoing::raw(Body::empty())));
            let head =
                poll_fn(|context| match exchange.connection.poll_lapse(context, || self.passage.check()) {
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
            let is_harmless = self.may_repeat || exchange.request.sent() == 0;
            match head {
                // On a new connection, as the other idle ones are likely to be closing too.
                _ if is_reused && was_closing && is_harmless && exchange.request.rewind() => {
                    self.request = exchange.request
                }
                Ok(reply) => return self.relay(reply, exchange),
                Err(failure) => return self.fail(&failure),
            }
        }
    }

    async fn connect(&mut self) -> Result<Box<Connection>, Failure> {
        let connection = self.passage.proxy.pool.open(&self.endpoint).await?;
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
        headers::prepare_reply(&mut head.headers, is_switching);
        urls::relocate_redirects(
            &mut head.headers,
            &self.endpoint.url,
            &self.public_base,
            self.client_has_tls,
        );
        if !keeps_alive && !exchange.is_uploaded() {
            // The rest of the request's body may never be read.
            head.headers.append("connection", "close");
        }
        if let Some(renewal) = self.renewal.take() {
            cookies::add_renewal(&mut head.headers, *renewal);
        }
        let mut passage = self.passage.hand_over();
        passage.span = Some(if matches!(framing, Framing::Length(_)) { Span::Call } else { Span::OpenEnded });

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
            let largest_read = if self.client_has_http2 { HTTP2_READ } else { BODY_READ };
            (Body::new(Relayed::new(exchange, framing, afterwards, largest_read)), Sequel::Usual)
        };
        Reply { head, body, passage: Some(passage), sequel }
    }

    fn fail(&mut self, failure: &Failure) -> Reply {
        self.passage.end(Some(failure));
        let sequel = if matches!(failure, Failure::Lapsed(_)) { Sequel::CutOff } else { Sequel::Usual };
        Reply { sequel, ..failure.to_problem().into() }
    }
}

fn without_upstream(snapshot: &Snapshot, path: &[u8]) -> Response {
    let server = &snapshot.config.server;
    if matches!(path.strip_prefix(server.base_path().as_bytes()).unwrap_or(path), b"" | b"/") {
        redirect_to(StatusCode::FOUND, &server.link(DASHBOARD))
    } else {
        Problem::not_found("There is nothing here: the gate has no upstream.").into_response()
    }
}
