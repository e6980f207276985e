//! The front door. Every request, to the server or through the layer, takes this one way:
//! find what it is aimed at, decide, apply its limits, record the decision, and then refuse it, answer it or let it pass.

mod record;
mod refusal;
mod share_link;

use std::borrow::Cow;
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use http::header::{CACHE_CONTROL, SET_COOKIE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Request};

use tower_service::Service;

use crate::decision::carriers::query_of;
use crate::decision::{Client, Peer, Permit, Question, Refused, Snapshot, Span, Target, decide};
use crate::features::calls::Calls;
use crate::features::routes::Update;
use crate::forward_auth::Dialect;
use crate::gate::limiter::{Claim, Entry, Place, Ticket};
use crate::gate::{Gate, Stay};
use crate::message::{Head, Headers, as_text};
use crate::routes::table;
use crate::site::{Route, Visit};
use crate::{features, time};

pub enum Admission {
    /// It may go on to the protected service.
    Pass(Permit, Stay),
    /// It may, once one of its caller's other requests has ended; hand it to [`admit_from_queue`].
    Queued(Box<(Permit, Place)>),
    /// It may use one of the gate's own routes; hand it to [`answer`].
    Own(OwnRoute),
    /// A forward-auth call is answered with 200 and these.
    Verified(Headers),
    /// It is judged by its body, and the caller may be heard; hand it to [`admit_by_body`].
    Unread,
    /// A refusal or a redirect.
    Answered(Response),
}

pub struct OwnRoute {
    permit: Permit,
    route: &'static Route,
    rest: String,
}

/// The snapshot to judge by. With it may come the one step that waits: a feature bringing the credential up to date.
pub fn prepare(gate: &Gate, head: &Head, peer: Peer) -> (Arc<Snapshot>, Option<Update>) {
    let snapshot = gate.snapshot();
    let update = features::routes::before_decision(gate, &snapshot, &head.headers, peer);
    (snapshot, update)
}

pub async fn snapshot_after(gate: &Gate, update: Update) -> Arc<Snapshot> {
    update.await;
    gate.snapshot()
}

/// Judges a request by its head alone.
pub fn admit(gate: &Gate, snapshot: &Snapshot, head: &Head, peer: Peer) -> Admission {
    admit_with(gate, snapshot, (head, None), peer)
}

/// Gives the snapshot that it was judged by, and the body to go on with.
pub async fn admit_by_body(
    gate: &Gate,
    head: &mut Head,
    body: Body,
    peer: Peer,
) -> (Admission, Arc<Snapshot>, Body) {
    let read = features::routes::read_calls(head, body).await;
    let snapshot = gate.snapshot();
    match read {
        Ok((calls, body)) => {
            (admit_with(gate, &snapshot, (head, Some(Box::new(calls))), peer), snapshot, body)
        }
        Err(problem) => (
            Admission::Answered(refusal::unreadable(gate, &snapshot, &problem, (head, peer))),
            snapshot,
            Body::empty(),
        ),
    }
}

fn admit_with(
    gate: &Gate,
    snapshot: &Snapshot,
    (head, calls): (&Head, Option<Box<Calls>>),
    peer: Peer,
) -> Admission {
    let path = str::from_utf8(head.target.path())
        .map_or_else(|_| String::from_utf8_lossy(head.target.path()), Cow::from);
    let client = Client { config: &snapshot.config, headers: &head.headers, peer };
    let own = table::find(&client, client.site(), &path);
    if let Some((Route { forward_auth: Some(dialect), .. }, rest)) = own {
        return verify(gate, snapshot, (*dialect, path.len() - rest.len()), head, peer);
    }
    let target = own.map_or(Target::Service, |(route, _)| route.target());
    let mut question = Question::new(target, head.method.clone(), head.target.path(), &head.headers);
    let token = share_link::note_token(snapshot, &mut question, head.target.query());
    if question.is_preflight
        && let Some(answer) = features::routes::answer_preflight(snapshot, &question, &client)
    {
        return Admission::Answered(answer);
    }
    if let Some(tells_all) = client.needs_body(&question).filter(|_| !snapshot.open) {
        let is_unread = calls.is_none();
        let calls = question.calls.insert(calls.unwrap_or_default());
        if !tells_all {
            calls.count_as_write();
        }
        if is_unread {
            // No body is read for a caller who may not even ping.
            return match decide(snapshot, question, &client, time::now()) {
                Ok(_) => Admission::Unread,
                Err(refused) => refuse(gate, &refused, &client, head),
            };
        }
    }
    let permit = match decide(snapshot, question, &client, time::now()) {
        Ok(permit) => permit,
        Err(refused) => return refuse(gate, &refused, &client, head),
    };
    let url = head.target.as_bytes();
    if let Some(onward) =
        token.and_then(|token| share_link::trade(gate, snapshot, (&permit, &client), &token, url))
    {
        record::allowed(gate, &permit, &client);
        return Admission::Answered(onward);
    }
    if let Some((route, rest)) = own {
        record::allowed(gate, &permit, &client);
        return Admission::Own(OwnRoute { permit, route, rest: rest.to_owned() });
    }
    match claim_of(gate, &permit, &client).map(|claim| gate.limiter().enter(claim)) {
        None => pass(gate, permit, None, &client),
        Some(Ok(Entry::Admitted(ticket))) => pass(gate, permit, Some(ticket), &client),
        Some(Ok(Entry::Queued(place))) => Admission::Queued(Box::new((permit, place))),
        Some(Err(reason)) => refuse(gate, &permit.withdraw(reason), &client, head),
    }
}

/// `snapshot` is the one that it was judged by.
pub async fn admit_from_queue(
    gate: &Gate,
    snapshot: &Snapshot,
    (permit, place): (Permit, Place),
    head: &Head,
    peer: Peer,
) -> Admission {
    let waited = gate.limiter().wait(place, || gate.still_allows(&permit, Span::Call)).await;
    let client = Client { config: &snapshot.config, headers: &head.headers, peer };
    match waited {
        Ok(ticket) => pass(gate, permit, Some(ticket), &client),
        Err(reason) => refuse(gate, &permit.withdraw(reason), &client, head),
    }
}

#[inline]
fn claim_of(gate: &Gate, permit: &Permit, client: &Client<'_>) -> Option<Claim> {
    let question = permit.question();
    gate.limiter().claim(permit.caller(), question.service(client.config), question.address)
}

#[inline(always)]
fn pass(gate: &Gate, permit: Permit, ticket: Option<Ticket>, client: &Client<'_>) -> Admission {
    record::allowed(gate, &permit, client);
    let stay = gate.ledger().begin(permit.caller(), permit.question().service(client.config), ticket);
    Admission::Pass(permit, stay)
}

fn refuse(gate: &Gate, refused: &Refused, client: &Client<'_>, head: &Head) -> Admission {
    record::refusal(gate, refused, client);
    Admission::Answered(refusal::answer(refused, client, head))
}

fn verify(
    gate: &Gate,
    snapshot: &Snapshot,
    (dialect, route_end): (Dialect, usize),
    head: &Head,
    peer: Peer,
) -> Admission {
    let headers = &dialect.restate(head, route_end);
    let client = Client { config: &snapshot.config, headers, peer };
    let (mut question, url) = (Question::forwarded(headers), Dialect::stated_url(headers));
    let token = share_link::note_token(snapshot, &mut question, query_of(url));
    let refuse = |refused: &Refused| {
        record::refusal(gate, refused, &client);
        Admission::Answered(refusal::answer_call(refused, &client, (dialect, head)))
    };
    let permit = match decide(snapshot, question, &client, time::now()) {
        Ok(permit) => permit,
        Err(refused) => return refuse(&refused),
    };
    if let Some(Err(reason)) = claim_of(gate, &permit, &client).map(|claim| gate.limiter().charge(claim)) {
        return refuse(&permit.withdraw(reason));
    }
    record::allowed(gate, &permit, &client);
    gate.ledger().count(permit.caller(), permit.question().service(client.config), 200);
    let onward = token.and_then(|token| share_link::trade(gate, snapshot, (&permit, &client), &token, url));
    match onward.map(|onward| dialect.redirect(head, onward)) {
        Some(Ok(onward)) => Admission::Answered(onward),
        declined => Admission::Verified(dialect.allow(
            permit,
            declined.and_then(Result::err).flatten(),
            head,
            snapshot,
        )),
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
