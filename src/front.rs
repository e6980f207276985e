//! The front door. Every request, to the server or through the layer, takes this one way:
//! find what it is aimed at, decide, record the decision, and then refuse it, answer it or let it pass.

use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, SET_COOKIE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Request, StatusCode};
use tokio::task::JoinHandle;
use tower_service::Service;

use crate::decision::{Client, Peer, Permit, Question, Refusal, Refused, Snapshot, Target, decide};
use crate::gate::{Decision, Gate};
use crate::message::{Head, Headers, as_text};
use crate::reply::{Problem, is_grpc, redirect_to, sign_in_url, with_base};
use crate::routes::table;
use crate::site::{Route, Visit};
use crate::{features, time};

pub enum Admission {
    /// It may go on to the protected service.
    Pass(Permit),
    /// It may use one of the gate's own routes; hand it to [`answer`].
    Own(OwnRoute),
    /// A forward-auth call is answered with 200 and these.
    Verified(Headers),
    Refused(Response),
}

pub struct OwnRoute {
    permit: Permit,
    route: &'static Route,
    rest: String,
}

/// The snapshot to judge by. With it may come the one step that waits: a feature bringing the credential up to date.
pub fn prepare(gate: &Gate, head: &Head, peer: Peer) -> (Arc<Snapshot>, Option<JoinHandle<()>>) {
    let snapshot = gate.snapshot();
    let update = features::routes::before_decision(gate, &snapshot, &head.headers, peer);
    (snapshot, update)
}

pub async fn snapshot_after(gate: &Gate, update: JoinHandle<()>) -> Arc<Snapshot> {
    // If it fails, the credential stays unconfirmed, and the decision treats it so.
    let _ = update.await;
    gate.snapshot()
}

/// Judges a request by its head alone.
pub fn admit(gate: &Gate, snapshot: &Snapshot, head: &Head, peer: Peer) -> Admission {
    let path = String::from_utf8_lossy(head.target.path());
    let client = Client { config: &snapshot.config, headers: &head.headers, peer };
    let site = client.site();
    let own = table::find(&client, site, &path);
    let refusal = |refused: &Refused, client: &Client<'_>, path: &str| {
        let mut response = Problem::from(refused.reason).into_response();
        features::routes::amend_refusal(&mut response, refused, client, path);
        response
    };
    if let Some((Route { forward_auth: Some(dialect), .. }, rest)) = own {
        let headers = &dialect.restate(head, path.len() - rest.len());
        let client = Client { config: &snapshot.config, headers, peer };
        return match decide_and_record(gate, snapshot, Question::forwarded(client.headers), &client) {
            Ok(permit) => Admission::Verified(dialect.allow(permit, head, snapshot)),
            Err(refused) => {
                let response = refusal(&refused, &client, &String::from_utf8_lossy(&refused.question.path));
                Admission::Refused(dialect.refuse(&refused, &client, head, response))
            }
        };
    }
    let target = own.map_or(Target::Service, |(route, _)| route.target());
    let question = Question::new(target, head.method.clone(), head.target.path(), &head.headers);
    match (decide_and_record(gate, snapshot, question, &client), own) {
        (Ok(permit), None) => Admission::Pass(permit),
        (Ok(permit), Some((route, rest))) => {
            Admission::Own(OwnRoute { permit, route, rest: rest.to_owned() })
        }
        (Err(refused), None) if is_grpc(head) => Admission::Refused(Problem::from(refused.reason).to_grpc()),
        (Err(refused), _) => {
            let base = site.base;
            let going_to = with_base(base, &as_text(head.target.as_bytes()));
            Admission::Refused(match sign_in_url(&client, &refused, going_to.as_bytes()) {
                Some(url) => redirect_to(StatusCode::FOUND, &url),
                None => refusal(&refused, &client, &with_base(base, &path)),
            })
        }
    }
}

pub async fn answer(
    gate: Gate,
    snapshot: Arc<Snapshot>,
    mut own: OwnRoute,
    (head, body): (Head, Body),
    peer: Peer,
) -> Response {
    let mut request = Request::new(body);
    *request.method_mut() = head.method;
    request.extensions_mut().insert(Visit {
        gate,
        snapshot,
        caller: own.permit.caller().cloned(),
        peer,
        version: head.version,
        headers: head.headers,
        routes: &table::ALL,
        rest: own.rest,
        query: as_text(head.target.query()).into_owned(),
    });

    let Ok(mut response) = own.route.handlers.clone().call(request).await;
    let headers = response.headers_mut();
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    // A renewal must not undo a sign-out, nor ride on a reply that may be cached.
    if !headers.contains_key(CACHE_CONTROL) && !headers.contains_key(SET_COOKIE) {
        headers.extend(own.permit.take_renewal().map(|renewal| (SET_COOKIE, renewal)));
    }
    headers.entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}

#[expect(clippy::result_large_err, reason = "no larger than the permit")]
fn decide_and_record(
    gate: &Gate,
    snapshot: &Snapshot,
    question: Question,
    client: &Client<'_>,
) -> Result<Permit, Refused> {
    let verdict = decide(snapshot, question, client, time::now());
    match &verdict {
        // Health probes and stylesheets would drown the figures.
        Ok(permit) if permit.is_public() && matches!(permit.question().target, Target::Own { .. }) => {}
        Ok(permit) => {
            let decision = if permit.is_public() { Decision::Public } else { Decision::Allowed };
            gate.metrics().count_decision(decision);
            let question = permit.question();
            if question.target == Target::Service && question.is_write() && permit.caller().is_some() {
                gate.audit().write(permit, client.address());
            }
        }
        Err(refused) => {
            gate.metrics().count_decision(match refused.reason {
                Refusal::BadPath(_) | Refusal::BadHost => Decision::Invalid,
                Refusal::Other(grounds) if grounds.knows_the_caller => Decision::Forbidden,
                Refusal::RoleTooLow(_)
                | Refusal::OutsidePaths
                | Refusal::OutsideServices
                | Refusal::CrossSite => Decision::Forbidden,
                _ => Decision::Unauthorized,
            });
            gate.audit().refused(refused, || client.address());
        }
    }
    verdict
}
