//! What is done with each request of one client's connection, in any version of HTTP.

use std::fmt::Display;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use http::StatusCode;

use crate::credential::redact;
use crate::decision::{Client, Permit, Snapshot};
use crate::features;
use crate::front::{self, Admission};
use crate::gate::limiter::Place;
use crate::gate::{Actor, Gate, describe_request};
use crate::http1::ReplyHead;
use crate::message::{Head, as_text, before};
use crate::proxy::{Downstream, Errand, Proxy, Reply};
use crate::reply::Problem;
use crate::routes::table;

pub struct Session {
    pub proxy: Arc<Proxy>,
    pub downstream: Downstream,
}

/// A request that has been judged. All that needs no waiting is done, so that no future has to hold its head.
pub struct Handling<'a> {
    session: &'a Session,
    rest: Rest<'a>,
    started: Instant,
    /// For the access log, if that is on.
    access: Option<Box<(String, Option<IpAddr>)>>,
}

/// What is left to do once a request's head has been dealt with.
enum Rest<'a> {
    Nothing(Option<Reply>),
    Forward(Errand),
    Other(Pin<Box<dyn Future<Output = Reply> + Send + 'a>>),
}

impl Session {
    pub fn gate(&self) -> &Gate {
        self.proxy.gate()
    }

    /// For a failure that cannot be put down to a method and a path.
    pub fn log_unreadable(&self, why: &dyn Display) {
        let address = self.downstream.peer.address;
        self.gate().audit().record_refusal("bad_request", &Actor::new(None, address), || why.to_string());
    }

    pub fn handle(&self, head: Head, body: Body) -> Handling<'_> {
        let (gate, peer, started) = (self.gate(), self.downstream.peer, Instant::now());
        let (snapshot, update) = front::prepare(gate, &head, peer);
        let access = snapshot.config.server.access_log.then(|| {
            let client = Client { config: &snapshot.config, headers: &head.headers, peer };
            Box::new((describe_request(head.method.as_str(), head.target.path()), client.address()))
        });
        let rest = match update {
            None => self.begin(snapshot, head, body),
            Some(update) => Rest::Other(Box::pin(async move {
                self.begin(front::snapshot_after(gate, update).await, head, body).finish().await
            })),
        };
        Handling { session: self, rest, started, access }
    }

    fn notice_shadowing(&self, reply: &Reply) {
        let Some((passage, location)) = reply.passage.as_ref().zip(reply.head.headers.get("location")) else {
            return;
        };
        let (path, snapshot) = (as_text(before(location, b"?#")), self.gate().snapshot());
        if passage.permit.question().service.is_none() && table::shadows(&snapshot.config, &path) {
            let advice = format!(
                "the service redirects to {path}, which the gate answers itself; set server.mount to /_gate to move the gate's routes aside"
            );
            self.gate().audit().hint(&passage.permit, &redact(&advice));
        }
    }

    fn begin(&self, snapshot: Arc<Snapshot>, head: Head, body: Body) -> Rest<'_> {
        let admission = front::admit(self.gate(), &snapshot, &head, self.downstream.peer);
        self.go_on(admission, snapshot, head, body)
    }

    fn read_body_first(&self, mut head: Head, body: Body) -> Rest<'_> {
        Rest::Other(Box::pin(async move {
            let (admission, snapshot, body) =
                front::admit_by_body(self.gate(), &mut head, body, self.downstream.peer).await;
            let mut reply = self.go_on(admission, snapshot, head, body).finish().await;
            if let Some(passage) = &reply.passage {
                reply.body = features::routes::amend_reply(
                    self.gate(),
                    &passage.permit,
                    &mut reply.head.headers,
                    reply.body,
                );
            }
            reply
        }))
    }

    fn queue_first(
        &self,
        queued: Box<(Permit, Place)>,
        snapshot: Arc<Snapshot>,
        head: Head,
        body: Body,
    ) -> Rest<'_> {
        Rest::Other(Box::pin(async move {
            let admission =
                front::admit_from_queue(self.gate(), &snapshot, *queued, &head, self.downstream.peer).await;
            self.go_on(admission, snapshot, head, body).finish().await
        }))
    }

    #[inline(always)]
    fn go_on(&self, admission: Admission, snapshot: Arc<Snapshot>, head: Head, body: Body) -> Rest<'_> {
        let (gate, peer) = (self.gate(), self.downstream.peer);
        let reply = match admission {
            Admission::Unread => return self.read_body_first(head, body),
            Admission::Queued(queued) => return self.queue_first(queued, snapshot, head, body),
            Admission::Pass(permit, stay) => {
                match Errand::new(&self.proxy, (permit, stay), &snapshot, (head, body), &self.downstream) {
                    Ok(errand) => return Rest::Forward(errand),
                    Err(refusal) => (*refusal).into(),
                }
            }
            Admission::Own(own) => {
                let answer = front::answer(gate.clone(), snapshot, own, (head, body), peer);
                return Rest::Other(Box::pin(async { answer.await.into() }));
            }
            Admission::Verified(headers) => {
                Reply::own(ReplyHead { status: StatusCode::OK, reason: None, headers }, Body::empty())
            }
            Admission::Answered(response) => response.into(),
        };
        Rest::Nothing(Some(reply))
    }
}

impl Handling<'_> {
    /// The reply, if there is nothing to wait for.
    #[inline]
    pub fn at_once(&mut self) -> Option<Reply> {
        let Rest::Nothing(Some(reply)) = &self.rest else { return None };
        self.record(reply);
        if let Rest::Nothing(reply) = &mut self.rest { reply.take() } else { None }
    }

    pub async fn reply(&mut self) -> Reply {
        let reply = self.rest.finish().await;
        self.record(&reply);
        reply
    }

    fn record(&self, reply: &Reply) {
        if reply.head.status.is_redirection() {
            self.session.notice_shadowing(reply);
        }
        let elapsed = self.started.elapsed();
        self.session.gate().metrics().observe(elapsed);
        if let Some((request, client)) = self.access.as_deref() {
            let (status, seconds, client) =
                (reply.head.status.as_u16(), elapsed.as_secs_f64(), client.map(tracing::field::display));
            tracing::info!(target: "tokengate::access", request, status, seconds, client);
        }
    }
}

impl Rest<'_> {
    async fn finish(&mut self) -> Reply {
        match self {
            Self::Nothing(reply) => reply.take().unwrap_or_else(|| Problem::internal().into()),
            Self::Forward(errand) => errand.run().await,
            Self::Other(reply) => reply.await,
        }
    }
}
