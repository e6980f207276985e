//! The front door. Every request, to the server or through the layer, takes this one way:
//! find what it is aimed at, decide, apply its limits, record the decision, and then refuse it, answer it or let it pass.

mod denial;
mod forward_auth;
mod share_link;
mod telemetry;

use std::borrow::Cow;
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use http::header::{CACHE_CONTROL, SET_COOKIE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Request};

use tower_service::Service;

pub use self::forward_auth::ForwardAuthMode;
use crate::auth::{
    AccessRequest, ClientInfo, Denied, Peer, Permit, Snapshot, Target, TransferKind, decide, query_of,
};
use crate::extensions;
use crate::extensions::calls::Calls;
use crate::extensions::routes::PreAuthFuture;
use crate::message::{Head, Headers, as_text};
use crate::runtime::{Acquired, InFlightGuard, LimitRequest, Runtime, SlotGuard, Waiter};
use crate::util::time;
use crate::web::{Route, RouteContext, router};

pub enum Admission {
    /// It may go on to the protected service.
    Pass(Permit, InFlightGuard),
    /// It may, once one of its caller's other requests has ended; hand it to [`admit_from_queue`].
    Queued(Box<(Permit, Waiter)>),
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
pub fn prepare(runtime: &Runtime, head: &Head, peer: Peer) -> (Arc<Snapshot>, Option<PreAuthFuture>) {
    let snapshot = runtime.snapshot();
    let update = extensions::routes::before_decision(runtime, &snapshot, &head.headers, peer);
    (snapshot, update)
}

pub async fn snapshot_after(runtime: &Runtime, update: PreAuthFuture) -> Arc<Snapshot> {
    update.await;
    runtime.snapshot()
}

/// Judges a request by its head alone.
pub fn admit(runtime: &Runtime, snapshot: &Snapshot, head: &Head, peer: Peer) -> Admission {
    admit_with(runtime, snapshot, (head, None), peer)
}

/// Gives the snapshot that it was judged by, and the body to go on with.
pub async fn admit_by_body(
    runtime: &Runtime,
    head: &mut Head,
    body: Body,
    peer: Peer,
) -> (Admission, Arc<Snapshot>, Body) {
    let read = extensions::routes::read_calls(head, body).await;
    let snapshot = runtime.snapshot();
    match read {
        Ok((calls, body)) => {
            (admit_with(runtime, &snapshot, (head, Some(Box::new(calls))), peer), snapshot, body)
        }
        Err(problem) => (
            Admission::Answered(denial::unreadable(runtime, &snapshot, &problem, (head, peer))),
            snapshot,
            Body::empty(),
        ),
    }
}

fn admit_with(
    runtime: &Runtime,
    snapshot: &Snapshot,
    (head, calls): (&Head, Option<Box<Calls>>),
    peer: Peer,
) -> Admission {
    let path = str::from_utf8(head.target.path())
        .map_or_else(|_| String::from_utf8_lossy(head.target.path()), Cow::from);
    let client = ClientInfo { config: &snapshot.config, headers: &head.headers, peer };
    let own = router::find(&client, client.site(), &path);
    if let Some((Route { forward_auth: Some(mode), .. }, rest)) = own {
        return verify(runtime, snapshot, (*mode, path.len() - rest.len()), head, peer);
    }
    let target = own.map_or(Target::Service, |(route, _)| route.target());
    let mut request = AccessRequest::new(target, head.method.clone(), head.target.path(), &head.headers);
    let token = share_link::note_token(snapshot, &mut request, head.target.query());
    if request.is_preflight
        && let Some(answer) = extensions::routes::answer_preflight(snapshot, &request, &client)
    {
        return Admission::Answered(answer);
    }
    if let Some(tells_all) = client.needs_body(&request).filter(|_| !snapshot.open) {
        let is_unread = calls.is_none();
        let calls = request.calls.insert(calls.unwrap_or_default());
        if !tells_all {
            calls.count_as_write();
        }
        if is_unread {
            // No body is read for a caller who may not even ping.
            return match decide(snapshot, request, &client, time::now()) {
                Ok(_) => Admission::Unread,
                Err(denied) => refuse(runtime, &denied, &client, head),
            };
        }
    }
    let permit = match decide(snapshot, request, &client, time::now()) {
        Ok(permit) => permit,
        Err(denied) => return refuse(runtime, &denied, &client, head),
    };
    let url = head.target.as_bytes();
    if let Some(onward) =
        token.and_then(|token| share_link::trade(runtime, snapshot, (&permit, &client), &token, url))
    {
        telemetry::allowed(runtime, &permit, &client);
        return Admission::Answered(onward);
    }
    if let Some((route, rest)) = own {
        telemetry::allowed(runtime, &permit, &client);
        return Admission::Own(OwnRoute { permit, route, rest: rest.to_owned() });
    }
    match claim_of(runtime, &permit, &client).map(|claim| runtime.limiter().acquire(claim)) {
        None => pass(runtime, permit, None, &client),
        Some(Ok(Acquired::Admitted(slot))) => pass(runtime, permit, Some(slot), &client),
        Some(Ok(Acquired::Queued(waiter))) => Admission::Queued(Box::new((permit, waiter))),
        Some(Err(reason)) => refuse(runtime, &permit.deny(reason), &client, head),
    }
}

/// `snapshot` is the one that it was judged by.
pub async fn admit_from_queue(
    runtime: &Runtime,
    snapshot: &Snapshot,
    (permit, waiter): (Permit, Waiter),
    head: &Head,
    peer: Peer,
) -> Admission {
    let waited =
        runtime.limiter().wait(waiter, || runtime.still_allows(&permit, TransferKind::Bounded)).await;
    let client = ClientInfo { config: &snapshot.config, headers: &head.headers, peer };
    match waited {
        Ok(slot) => pass(runtime, permit, Some(slot), &client),
        Err(reason) => refuse(runtime, &permit.deny(reason), &client, head),
    }
}

#[inline]
fn claim_of(runtime: &Runtime, permit: &Permit, client: &ClientInfo<'_>) -> Option<LimitRequest> {
    let request = permit.request();
    runtime.limiter().claim(permit.caller(), request.service(client.config), request.address)
}

#[inline(always)]
fn pass(runtime: &Runtime, permit: Permit, slot: Option<SlotGuard>, client: &ClientInfo<'_>) -> Admission {
    telemetry::allowed(runtime, &permit, client);
    let in_flight = runtime.usage().begin(permit.caller(), permit.request().service(client.config), slot);
    Admission::Pass(permit, in_flight)
}

fn refuse(runtime: &Runtime, denied: &Denied, client: &ClientInfo<'_>, head: &Head) -> Admission {
    telemetry::reason(runtime, denied, client);
    Admission::Answered(denial::answer(denied, client, head))
}

fn verify(
    runtime: &Runtime,
    snapshot: &Snapshot,
    (mode, route_end): (ForwardAuthMode, usize),
    head: &Head,
    peer: Peer,
) -> Admission {
    let headers = &mode.normalize(head, route_end);
    let client = ClientInfo { config: &snapshot.config, headers, peer };
    let (mut request, url) = (AccessRequest::forwarded(headers), ForwardAuthMode::stated_url(headers));
    let token = share_link::note_token(snapshot, &mut request, query_of(url));
    let refuse = |denied: &Denied| {
        telemetry::reason(runtime, denied, &client);
        Admission::Answered(denial::answer_call(denied, &client, (mode, head)))
    };
    let permit = match decide(snapshot, request, &client, time::now()) {
        Ok(permit) => permit,
        Err(denied) => return refuse(&denied),
    };
    if let Some(Err(reason)) =
        claim_of(runtime, &permit, &client).map(|claim| runtime.limiter().charge(claim))
    {
        return refuse(&permit.deny(reason));
    }
    telemetry::allowed(runtime, &permit, &client);
    runtime.usage().count(permit.caller(), permit.request().service(client.config), 200);
    let onward =
        token.and_then(|token| share_link::trade(runtime, snapshot, (&permit, &client), &token, url));
    match onward.map(|onward| mode.redirect(head, onward)) {
        Some(Ok(onward)) => Admission::Answered(onward),
        declined => {
            Admission::Verified(mode.allow(permit, declined.and_then(Result::err).flatten(), head, snapshot))
        }
    }
}

pub async fn answer(
    runtime: Runtime,
    snapshot: Arc<Snapshot>,
    mut own: OwnRoute,
    (head, body): (Head, Body),
    peer: Peer,
) -> Response {
    let mut request = Request::new(body);
    *request.method_mut() = head.method;
    request.extensions_mut().insert(RouteContext {
        runtime,
        snapshot,
        caller: own.permit.caller().cloned(),
        peer,
        version: head.version,
        headers: head.headers,
        routes: &router::ALL,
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
