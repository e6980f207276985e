//! What is done with each request of one client's connection, in any version of HTTP.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use http::StatusCode;

use crate::decision::Client;
use crate::front::{self, Admission};
use crate::gate::{Actor, Gate, describe_request};
use crate::http1::ReplyHead;
use crate::message::Head;
use crate::proxy::{Downstream, Proxy, Reply};

pub struct Session {
    pub proxy: Arc<Proxy>,
    pub downstream: Downstream,
}

impl Session {
    pub fn gate(&self) -> &Gate {
        self.proxy.gate()
    }

    /// For a failure that cannot be put down to a method and a path.
    pub fn log_unreadable(&self, why: &dyn Display) {
        let address = self.downstream.peer.address;
        self.gate().audit().record_refusal("bad_request", || (Actor::new(None, address), why.to_string()));
    }

    pub async fn handle(&self, head: Head, body: Body) -> Reply {
        let (gate, peer, started) = (self.gate(), self.downstream.peer, Instant::now());
        let snapshot = front::prepare(gate, &head, peer).await;
        let access = snapshot.config.server.access_log.then(|| {
            let client = Client { config: &snapshot.config, headers: &head.headers, peer };
            (describe_request(head.method.as_str(), head.target.path()), client.address())
        });

        let reply: Reply = match front::admit(gate, &snapshot, &head, peer) {
            Admission::Pass(permit) => {
                self.proxy.forward(permit, snapshot, (head, body), &self.downstream).await
            }
            Admission::Own(own) => {
                Box::pin(front::answer(gate.clone(), snapshot, own, (head, body), peer)).await.into()
            }
            Admission::Verified(headers) => {
                Reply::own(ReplyHead { status: StatusCode::OK, reason: None, headers }, Body::empty())
            }
            Admission::Refused(response) => response.into(),
        };

        let elapsed = started.elapsed();
        gate.metrics().observe(elapsed);
        if let Some((request, client)) = access {
            let (status, seconds, client) =
                (reply.head.status.as_u16(), elapsed.as_secs_f64(), client.map(tracing::field::display));
            tracing::info!(target: "tokengate::access", request, status, seconds, client);
        }
        reply
    }
}
