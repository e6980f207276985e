//! The reverse proxy. It forwards only what comes with a [`Permit`], and only while that holds.

mod body;
mod connection;
mod exchange;
mod failure;
mod headers;
mod pool;

use std::future::poll_fn;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::Poll;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::CONNECTION;
use http::{Method, StatusCode};
use tokio::io::{copy_bidirectional, join};
use tokio::sync::Semaphore;

use self::body::Relayed;
use self::connection::Connection;
use self::exchange::Exchange;
use self::failure::{Failure, UpstreamError};
use self::pool::Pool;
use crate::api::{Problem, redirect_to};
use crate::config::Endpoint;
use crate::gate::audit::{Actor, describe};
use crate::gate::{Gate, Peer, Permit, Route, Snapshot, cookies};
use crate::head::Head;
use crate::http1::{Decoder, Framing, Outgoing, ParsedReply, Reader, ReplyHead, Writer, wait_for_others};

/// One for each worker thread, so that its pool is never contended.
pub struct Proxy {
    gate: Gate,
    pool: Pool,
}

/// What is fixed for the life of a client's connection.
pub struct Downstream {
    pub peer: Peer,
    address: String,
}

impl Downstream {
    pub fn new(address: IpAddr, tls: bool) -> Self {
        Self { peer: Peer { address: Some(address), tls }, address: address.to_string() }
    }
}

pub struct Reply {
    pub head: ReplyHead,
    pub body: Body,
    /// With a 101: where the client's connection leads from then on.
    pub tunnel: Option<Box<Tunnel>>,
}

impl<R: IntoResponse> From<R> for Reply {
    fn from(response: R) -> Self {
        let (parts, body) = response.into_response().into_parts();
        Self {
            head: ReplyHead { status: parts.status, reason: None, headers: (&parts.headers).into() },
            body,
            tunnel: None,
        }
    }
}

pub struct Tunnel {
    connection: Box<Connection>,
    permit: Permit,
}

impl Tunnel {
    pub async fn carry(mut self: Box<Self>, gate: &Gate, reader: Reader, writer: Writer) {
        let mut client = join(reader, writer);
        let mut upstream = join(&mut self.connection.reader, &mut self.connection.writer);
        tokio::select! {
            biased;
            () = gate.lapse_of(&self.permit) => {}
            // However it ends, closing both sides is all there is to do.
            _ = copy_bidirectional(&mut client, &mut upstream) => {}
        }
    }
}

impl Proxy {
    /// Each upstream connection takes one of `descriptors`.
    pub fn new(gate: Gate, descriptors: Arc<Semaphore>) -> Self {
        Self { gate, pool: Pool::new(descriptors) }
    }

    pub fn gate(&self) -> &Gate {
        &self.gate
    }

    /// Never completes.
    pub async fn close_idle_connections(self: Arc<Self>) {
        self.pool.close_idle().await;
    }

    pub async fn forward(
        self: &Arc<Self>,
        mut permit: Permit,
        snapshot: Arc<Snapshot>,
        (mut head, body): (Head, Body),
        downstream: &Downstream,
    ) -> Reply {
        let Some(endpoint) = snapshot.config.upstream.endpoint.clone() else {
            return without_upstream(&snapshot, head.uri.path()).into();
        };
        if let Err(problem) = headers::check_request(&head) {
            return problem.into();
        }
        let websocket = headers::asks_for_websocket(&head, &body);
        headers::prepare_request(&mut head, &permit, (&snapshot, &endpoint), downstream, websocket);
        let public_base = snapshot.config.server.base_path().to_owned();
        let asked_for_head = head.method == Method::HEAD;
        let request = Outgoing::request(&endpoint.url.path, &head, body);
        // A reply may take hours, and must not keep a replaced token list in memory.
        drop((snapshot, head));

        let (reply, exchange) = match self.exchange(&endpoint, request, &permit).await {
            Ok(exchanged) => exchanged,
            Err(failure) => return self.fail(failure, &permit),
        };
        let (framing, keeps_alive, mut head) = (reply.framing(asked_for_head), reply.keeps_alive, reply.head);
        let is_switching = head.status == StatusCode::SWITCHING_PROTOCOLS;
        if is_switching && !(websocket && exchange.is_uploaded() && headers::names_websocket(&head.headers)) {
            return self.fail(UpstreamError::UnaskedUpgrade.into(), &permit);
        }
        headers::prepare_reply(&mut head.headers, &endpoint.url, &public_base, is_switching);
        if !keeps_alive && !exchange.is_uploaded() {
            // The rest of the request's body may never be read.
            head.headers.append("connection", "close");
        }
        if let Some(renewal) = permit.take_renewal() {
            cookies::add_renewal(&mut head.headers, renewal);
        }
        let (body, tunnel) = if is_switching {
            (Body::empty(), Some(Box::new(Tunnel { connection: exchange.connection, permit })))
        } else {
            (self.relay(exchange, framing, keeps_alive, permit), None)
        };
        Reply { head, body, tunnel }
    }

    /// Sends the request and waits for the reply's head, for as long as that takes and the permit holds.
    async fn exchange(
        &self,
        endpoint: &Arc<Endpoint>,
        mut request: Outgoing,
        permit: &Permit,
    ) -> Result<(ParsedReply, Exchange), Failure> {
        wait_for_others().await;
        loop {
            let idle = self.pool.take(endpoint);
            let is_reused = idle.is_some();
            let connection = match idle {
                Some(connection) => connection,
                None => {
                    let connection = Box::pin(self.pool.open(endpoint)).await?;
                    self.gate.still_allows(permit).map_err(Failure::Lapsed)?;
                    connection
                }
            };
            let mut exchange = Exchange::new(connection, request);
            let head = poll_fn(|context| {
                match exchange.connection.poll_lapse(context, || self.gate.still_allows(permit)) {
                    Poll::Ready(refusal) => Poll::Ready(Err(Failure::Lapsed(refusal))),
                    Poll::Pending => exchange.poll_head(context),
                }
            });
            request = match head.await {
                Ok(head) => return Ok((head, exchange)),
                // The upstream may just have closed an idle connection.
                Err(failure @ Failure::Upstream(_)) if is_reused => exchange.into_unsent().ok_or(failure)?,
                Err(failure) => return Err(failure),
            };
        }
    }

    /// A short reply has usually arrived whole with its head. Anything else gets a task to carry it.
    fn relay(
        self: &Arc<Self>,
        mut exchange: Exchange,
        framing: Framing,
        keeps_alive: bool,
        permit: Permit,
    ) -> Body {
        if let Some(whole) = exchange.take_whole_body(framing) {
            if keeps_alive {
                self.pool.put(exchange.connection);
            }
            return whole.into();
        }
        let (feed, body) = Relayed::channel(Decoder::new(framing).remaining());
        let proxy = self.clone();
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = proxy.gate.lapse_of(&permit) => {}
                finished = exchange.finish(framing, feed) => {
                    if let Some(connection) = finished.filter(|_| keeps_alive) {
                        proxy.pool.put(connection);
                    }
                }
            }
        });
        Body::new(body)
    }

    fn fail(&self, failure: Failure, permit: &Permit) -> Reply {
        match failure {
            Failure::Lapsed(refusal) => {
                self.gate.audit().stream_ended(permit);
                ([(CONNECTION, "close")], Problem::from(refusal)).into()
            }
            Failure::RequestBody => {
                Problem::invalid("The request's body is malformed or ended early.").into()
            }
            Failure::Upstream(error) => {
                self.gate.metrics().count_upstream_error();
                self.gate.audit().record_refusal("upstream_failed", || {
                    (Actor::new(permit.caller(), None), format!("{}: {error}", describe(permit.question())))
                });
                error.to_problem().into()
            }
        }
    }
}

fn without_upstream(snapshot: &Snapshot, path: &str) -> Response {
    let server = &snapshot.config.server;
    if matches!(path.strip_prefix(server.base_path()).unwrap_or(path), "" | "/") {
        redirect_to(StatusCode::FOUND, &server.link(Route::Dashboard.path()))
    } else {
        Problem::not_found("There is nothing here: the gate has no upstream.").into_response()
    }
}
