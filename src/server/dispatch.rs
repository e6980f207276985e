//! What is done with each request of one client's connection, in any version of HTTP.

use std::fmt::Display;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use http::StatusCode;

use crate::auth::{ClientInfo, Permit, Snapshot};
use crate::credential::redact;
use crate::extensions;
use crate::http1::ResponseHead;
use crate::message::{Head, as_text, before};
use crate::pipeline::{self, Admission};
use crate::proxy::{Downstream, Proxy, ProxyRequest, ProxyResponse};
use crate::response::ApiError;
use crate::runtime::{Actor, Runtime, Waiter, describe_request};
use crate::web::router;

pub struct ConnectionContext {
    pub proxy: Arc<Proxy>,
    pub downstream: Downstream,
}

/// A request that has been judged. All that needs no waiting is done, so that no future has to hold its head.
pub struct PendingRequest<'a> {
    session: &'a ConnectionContext,
    rest: Stage<'a>,
    started: Instant,
    /// For the access log, if that is on.
    access: Option<Box<(String, Option<IpAddr>)>>,
}

/// What is left to do once a request's head has been dealt with.
enum Stage<'a> {
    Nothing(Option<ProxyResponse>),
    Forward(ProxyRequest),
    Other(Pin<Box<dyn Future<Output = ProxyResponse> + Send + 'a>>),
}

impl ConnectionContext {
    pub fn runtime(&self) -> &Runtime {
        self.proxy.runtime()
    }

    /// For a failure that cannot be put down to a method and a path.
    pub fn log_unreadable(&self, why: &dyn Display) {
        let address = self.downstream.peer.address;
        self.runtime().audit().record_limited("bad_request", &Actor::new(None, address), || why.to_string());
    }

    pub fn handle(&self, head: Head, body: Body) -> PendingRequest<'_> {
        let (runtime, peer, started) = (self.runtime(), self.downstream.peer, Instant::now());
        let (snapshot, update) = pipeline::prepare(runtime, &head, peer);
        let access = snapshot.config.server.access_log.then(|| {
            let client = ClientInfo { config: &snapshot.config, headers: &head.headers, peer };
            Box::new((describe_request(head.method.as_str(), head.target.path()), client.address()))
        });
        let rest = match update {
            None => self.begin(snapshot, head, body),
            Some(update) => Stage::Other(Box::pin(async move {
                self.begin(pipeline::snapshot_after(runtime, update).await, head, body).finish().await
            })),
        };
        PendingRequest { session: self, rest, started, access }
    }

    fn notice_shadowing(&self, reply: &ProxyResponse) {
        let Some((guard, location)) = reply.guard.as_ref().zip(reply.head.headers.get("location")) else {
            return;
        };
        let (path, snapshot) = (as_text(before(location, b"?#")), self.runtime().snapshot());
        if guard.permit.request().service.is_none() && router::shadows(&snapshot.config, &path) {
            let advice = format!(
                "the service redirects to {path}, which the gate answers itself; set server.mount to /_gate to move the gate's routes aside"
            );
            self.runtime().audit().hint(&guard.permit, &redact(&advice));
        }
    }

    fn begin(&self, snapshot: Arc<Snapshot>, head: Head, body: Body) -> Stage<'_> {
        let admission = pipeline::admit(self.runtime(), &snapshot, &head, self.downstream.peer);
        self.dispatch(admission, snapshot, head, body)
    }

    fn read_body_first(&self, mut head: Head, body: Body) -> Stage<'_> {
        Stage::Other(Box::pin(async move {
            let (admission, snapshot, body) =
                pipeline::admit_by_body(self.runtime(), &mut head, body, self.downstream.peer).await;
            let mut reply = self.dispatch(admission, snapshot, head, body).finish().await;
            if let Some(guard) = &reply.guard {
                reply.body = extensions::routes::amend_reply(
                    self.runtime(),
                    &guard.permit,
                    &mut reply.head.headers,
                    reply.body,
                );
            }
            reply
        }))
    }

    fn queue_first(
        &self,
        queued: Box<(Permit, Waiter)>,
        snapshot: Arc<Snapshot>,
        head: Head,
        body: Body,
    ) -> Stage<'_> {
        Stage::Other(Box::pin(async move {
            let admission =
                pipeline::admit_from_queue(self.runtime(), &snapshot, *queued, &head, self.downstream.peer)
                    .await;
            self.dispatch(admission, snapshot, head, body).finish().await
        }))
    }

    #[inline(always)]
    fn dispatch(&self, admission: Admission, snapshot: Arc<Snapshot>, head: Head, body: Body) -> Stage<'_> {
        let (runtime, peer) = (self.runtime(), self.downstream.peer);
        let reply = match admission {
            Admission::Unread => return self.read_body_first(head, body),
            Admission::Queued(queued) => return self.queue_first(queued, snapshot, head, body),
            Admission::Pass(permit, in_flight) => {
                match ProxyRequest::new(
                    &self.proxy,
                    (permit, in_flight),
                    &snapshot,
                    (head, body),
                    &self.downstream,
                ) {
                    Ok(request) => return Stage::Forward(request),
                    Err(reason) => (*reason).into(),
                }
            }
            Admission::Own(own) => {
                let answer = pipeline::answer(runtime.clone(), snapshot, own, (head, body), peer);
                return Stage::Other(Box::pin(async { answer.await.into() }));
            }
            Admission::Verified(headers) => ProxyResponse::own(
                ResponseHead { status: StatusCode::OK, reason: None, headers },
                Body::empty(),
            ),
            Admission::Answered(response) => response.into(),
        };
        Stage::Nothing(Some(reply))
    }
}

impl PendingRequest<'_> {
    /// The reply, if there is nothing to wait for.
    #[inline]
    pub fn try_ready(&mut self) -> Option<ProxyResponse> {
        let Stage::Nothing(Some(reply)) = &self.rest else { return None };
        self.record(reply);
        if let Stage::Nothing(reply) = &mut self.rest { reply.take() } else { None }
    }

    pub async fn reply(&mut self) -> ProxyResponse {
        let reply = self.rest.finish().await;
        self.record(&reply);
        reply
    }

    fn record(&self, reply: &ProxyResponse) {
        if reply.head.status.is_redirection() {
            self.session.notice_shadowing(reply);
        }
        let elapsed = self.started.elapsed();
        self.session.runtime().metrics().observe(elapsed);
        if let Some((request, client)) = self.access.as_deref() {
            let (status, seconds, client) =
                (reply.head.status.as_u16(), elapsed.as_secs_f64(), client.map(tracing::field::display));
            tracing::info!(target: "tokengate::access", request, status, seconds, client);
        }
    }
}

impl Stage<'_> {
    async fn finish(&mut self) -> ProxyResponse {
        match self {
            Self::Nothing(reply) => reply.take().unwrap_or_else(|| ApiError::internal().into()),
            Self::Forward(request) => request.run().await,
            Self::Other(reply) => reply.await,
        }
    }
}
