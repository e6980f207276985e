//! The reverse proxy. It forwards only what comes with a [`Permit`], and only while that holds.

mod body;
mod connection;
mod headers;
mod pool;

use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use axum::response::IntoResponse;
use http::header::CONNECTION;
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::sync::Semaphore;
use tokio::task::coop::unconstrained;

pub use self::body::ReplyBody;
use self::connection::{Connection, UpstreamError};
use self::pool::Pool;
use crate::api::{Problem, redirect_to};
use crate::config::Endpoint;
use crate::gate::audit::{Actor, describe};
use crate::gate::{Gate, Peer, Permit, Refusal, Route, Snapshot, cookies};
use crate::net::NetError;

/// One for each worker thread, so that its pool is never contended.
pub struct Proxy {
    gate: Gate,
    pool: Pool,
}

/// What is fixed for the life of a client's connection.
pub struct Downstream {
    pub peer: Peer,
    address: HeaderValue,
}

impl Downstream {
    pub fn new(address: IpAddr, tls: bool) -> Self {
        let text = HeaderValue::try_from(address.to_string()).unwrap_or(HeaderValue::from_static("unknown"));
        Self { peer: Peer { address: Some(address), tls }, address: text }
    }
}

enum Failure {
    Upstream(UpstreamError),
    Lapsed(Refusal),
}

impl From<UpstreamError> for Failure {
    fn from(error: UpstreamError) -> Self {
        Self::Upstream(error)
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
        (mut head, body): (Parts, Incoming),
        downstream: &Downstream,
    ) -> Response<ReplyBody> {
        let Some(endpoint) = snapshot.config.upstream.endpoint.clone() else {
            return without_upstream(&snapshot, head.uri.path()).map(ReplyBody::Own);
        };
        let client_upgrade =
            head.extensions.remove::<OnUpgrade>().filter(|_| headers::asks_for_websocket(&head));
        let public_base = snapshot.config.server.base_path().to_owned();
        if let Err(problem) = headers::prepare_request(
            &mut head,
            &body,
            &permit,
            &snapshot,
            downstream,
            client_upgrade.is_some(),
        ) {
            return problem.into_response().map(ReplyBody::Own);
        }
        // A reply may take hours, and must not keep a replaced token list in memory.
        drop(snapshot);

        let renewal = permit.take_renewal();
        let (mut response, connection) =
            match self.exchange(&endpoint, Request::from_parts(head, body), &permit).await {
                Ok(exchanged) => exchanged,
                Err(failure) => return self.fail(failure, &permit),
            };
        let is_switching = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        if is_switching && !(client_upgrade.is_some() && headers::names_websocket(response.headers())) {
            return self.fail(UpstreamError::UnaskedUpgrade.into(), &permit);
        }
        if headers::has_other_coding(response.headers()) {
            return self.fail(UpstreamError::UnaskedCoding.into(), &permit);
        }
        headers::prepare_response(&mut response, &endpoint.url, &public_base, is_switching);
        if let Some(renewal) = renewal {
            cookies::add_renewal(response.headers_mut(), renewal);
        }
        if let Some(client_upgrade) = client_upgrade.filter(|_| is_switching) {
            let upgrades = (client_upgrade, hyper::upgrade::on(&mut response));
            tokio::spawn(self.clone().tunnel(upgrades, connection, permit));
            return response.map(|_| ReplyBody::Whole(None));
        }
        let (head, body) = response.into_parts();
        Response::from_parts(head, self.relay(body, connection, permit))
    }

    /// Sends the request and waits for the reply's head, for as long as that takes and the permit holds.
    async fn exchange(
        &self,
        endpoint: &Arc<Endpoint>,
        mut request: Request<Incoming>,
        permit: &Permit,
    ) -> Result<(Response<Incoming>, Box<Connection>), Failure> {
        loop {
            let idle = self.pool.take(endpoint);
            let is_reused = idle.is_some();
            let mut connection = match idle {
                Some(connection) => connection,
                None => {
                    let connection = Box::pin(self.pool.open(endpoint)).await?;
                    self.gate.still_allows(permit).map_err(Failure::Lapsed)?;
                    connection
                }
            };
            let mut reply = pin!(unconstrained(connection.send(request)));
            let result = poll_fn(|context| {
                if let Poll::Ready(refusal) =
                    connection.poll_lapse(context, || self.gate.still_allows(permit))
                {
                    return Poll::Ready(Err(Failure::Lapsed(refusal)));
                }
                connection.drive(context);
                // Only driving can complete the reply, so it needs no wake-up; one would cost a second poll.
                reply.as_mut().poll(&mut Context::from_waker(Waker::noop())).map(Ok)
            });
            match result.await? {
                Ok(response) => return Ok((response, connection)),
                // The upstream closed an idle connection. Only a request that never left is safe to send again.
                Err(mut error) => match error.take_message().filter(|_| is_reused) {
                    Some(unsent) => request = unsent,
                    None => return Err(UpstreamError::Net(error.into_error().into()).into()),
                },
            }
        }
    }

    /// A short reply has usually arrived whole with its head. Anything else gets a task to carry it.
    fn relay(self: &Arc<Self>, body: Incoming, mut connection: Box<Connection>, permit: Permit) -> ReplyBody {
        // Neither step waits, and whoever takes the body and the connection polls them again.
        let context = &mut Context::from_waker(Waker::noop());
        let (reply, cutter) = ReplyBody::start(body, context, |context| connection.drive(context));
        if connection.poll_finished(context) == Poll::Ready(true) {
            self.pool.put(connection);
            return reply;
        }
        let proxy = self.clone();
        tokio::spawn(async move {
            let finished = poll_fn(|context| {
                if connection.poll_lapse(context, || proxy.gate.still_allows(&permit)).is_ready() {
                    proxy.gate.audit().stream_ended(&permit);
                    cutter.cut();
                    return Poll::Ready(false);
                }
                connection.poll_finished(context)
            });
            if finished.await {
                proxy.pool.put(connection);
            }
        });
        reply
    }

    async fn tunnel(
        self: Arc<Self>,
        upgrades: (OnUpgrade, OnUpgrade),
        mut connection: Box<Connection>,
        permit: Permit,
    ) {
        let copy = async {
            poll_fn(|context| connection.poll_finished(context)).await;
            if let (Ok(client), Ok(upstream)) = (upgrades.0.await, upgrades.1.await) {
                // However it ends, closing both sides is all there is to do.
                let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(upstream))
                    .await;
            }
        };
        tokio::select! {
            () = copy => {}
            () = self.gate.lapse_of(&permit) => {}
        }
    }

    fn fail(&self, failure: Failure, permit: &Permit) -> Response<ReplyBody> {
        let response = match failure {
            Failure::Lapsed(refusal) => {
                self.gate.audit().stream_ended(permit);
                ([(CONNECTION, "close")], Problem::from(refusal)).into_response()
            }
            Failure::Upstream(UpstreamError::Net(NetError::Broken(error))) if error.is_user() => {
                Problem::invalid("The request's body is malformed or ended early.").into_response()
            }
            Failure::Upstream(error) => {
                self.gate.metrics().count_upstream_error();
                self.gate.audit().record_refusal("upstream_failed", || {
                    (Actor::new(permit.caller(), None), format!("{}: {error}", describe(permit.question())))
                });
                problem_for(&error).into_response()
            }
        };
        response.map(ReplyBody::Own)
    }
}

/// The details stay in the log: a public path must not tell strangers about the network behind the gate.
fn problem_for(error: &UpstreamError) -> Problem {
    match error {
        UpstreamError::Net(NetError::Timeout) => Problem::new(
            StatusCode::GATEWAY_TIMEOUT,
            "gateway_timeout",
            "The upstream took no connection within 10 s.",
        ),
        UpstreamError::NoDescriptor => Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "overloaded",
            "The gate is at its limit of open connections.",
        ),
        _ => Problem::new(
            StatusCode::BAD_GATEWAY,
            "bad_gateway",
            "The upstream did not answer; the gate's log says why.",
        ),
    }
}

fn without_upstream(snapshot: &Snapshot, path: &str) -> axum::response::Response {
    let server = &snapshot.config.server;
    if matches!(path.strip_prefix(server.base_path()).unwrap_or(path), "" | "/") {
        redirect_to(StatusCode::FOUND, &server.link(Route::Dashboard.path()))
    } else {
        Problem::not_found("There is nothing here: the gate has no upstream.").into_response()
    }
}
