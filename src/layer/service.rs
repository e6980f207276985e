//! The tower layer and its service.

use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use axum::extract::{ConnectInfo, OriginalUri, Request};
use axum::response::{IntoResponse, Response};
use http::header::REFERRER_POLICY;
use http::{HeaderValue, Method, StatusCode, Uri};
use tower_layer::Layer;
use tower_service::Service;

use super::Identity;
use super::pass::{Boxed, Pass, replace};
use crate::config::Door;
use crate::decision::carriers::without_url_token;
use crate::decision::names::could_be;
use crate::decision::{Client, Peer, Snapshot, Span, cookies, identity_headers};
use crate::features;
use crate::front::{self, Admission};
use crate::gate::Gate;
use crate::message::{Head, Headers};
use crate::reply::Problem;

impl Gate {
    /// A layer that guards everything under it and answers the gate's own routes.
    ///
    /// Add it last, to the outermost router: axum applies a layer only to the routes that are already there.
    /// Serve the app with `into_make_service_with_connect_info::<SocketAddr>()`, or else all clients share one
    /// sign-in throttle and no proxy is trusted.
    pub fn layer(&self) -> GateLayer {
        GateLayer(self.clone())
    }
}

/// The tower layer that [`Gate::layer`] makes.
#[derive(Clone, Debug)]
pub struct GateLayer(Gate);

impl<S> Layer<S> for GateLayer {
    type Service = GateService<S>;

    fn layer(&self, inner: S) -> GateService<S> {
        GateService { gate: self.0.clone(), inner }
    }
}

/// A service behind a [`GateLayer`].
#[derive(Clone, Debug)]
pub struct GateService<S> {
    gate: Gate,
    inner: S,
}

impl<S> Service<Request> for GateService<S>
where
    S: Service<Request, Response = Response> + Clone + Send + 'static,
    S::Future: Send,
{
    type Response = Response;
    type Error = S::Error;
    type Future = Boxed<Result<Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        // This one was made ready, so it goes with the request.
        let spare = self.clone();
        let Self { gate, inner } = std::mem::replace(self, spare);
        Box::pin(async move {
            let started = Instant::now();
            let response = handle(&gate, inner, request).await;
            gate.metrics().observe(started.elapsed());
            response
        })
    }
}

async fn handle<S: Service<Request, Response = Response>>(
    gate: &Gate,
    mut inner: S,
    request: Request,
) -> Result<Response, S::Error> {
    let (mut parts, mut body) = request.into_parts();
    let mut head = Head::from(&parts);
    let peer = Peer {
        address: parts.extensions.get::<ConnectInfo<SocketAddr>>().map(|info| info.ip().to_canonical()),
        tls: parts.uri.scheme_str() == Some("https"),
        door: Door::Foreign,
    };
    let mut snapshot = match front::prepare(gate, &head, peer) {
        (snapshot, None) => snapshot,
        (_, Some(update)) => front::snapshot_after(gate, update).await,
    };
    // A nested router sees a shortened path, but rules speak of the whole one.
    if let Some(OriginalUri(whole)) = parts.extensions.get() {
        head.target = whole.into();
    }
    let mut admission = front::admit(gate, &snapshot, &head, peer);
    if matches!(admission, Admission::Unread) {
        (admission, snapshot, body) = front::admit_by_body(gate, &mut head, body, peer).await;
    }
    if let Admission::Queued(queued) = admission {
        admission = front::admit_from_queue(gate, &snapshot, *queued, &head, peer).await;
    }
    let (mut permit, stay) = match admission {
        Admission::Unread | Admission::Queued(_) => return Ok(Problem::internal().into_response()),
        Admission::Pass(permit, stay) => (permit, stay),
        Admission::Own(own) => {
            return Ok(front::answer(gate.clone(), snapshot, own, (head, body), peer).await);
        }
        Admission::Verified(headers) => return Ok(headers.to_map().into_response()),
        Admission::Answered(response) => return Ok(response),
    };
    let renewal = permit.take_renewal();
    let pass = Pass { gate: gate.clone(), permit: Arc::new(permit), upgraded: Arc::default() };
    if snapshot.config.services.has_hosts {
        settle_host(&mut head.headers, &snapshot, peer);
        // An absolute target may name a host that a trusted proxy has overruled.
        if parts.uri.authority().is_some_and(|named| Some(named.as_str()) != head.headers.text("host")) {
            parts.uri = parts.uri.path_and_query().cloned().map(Into::into).unwrap_or_default();
        }
    }
    let has_url_token = pass.permit.question().url_token.is_some();
    if has_url_token {
        let clean = |uri: &Uri| {
            Uri::try_from(without_url_token(&snapshot, uri.to_string().as_bytes())).unwrap_or_default()
        };
        parts.uri = clean(&parts.uri);
        if let Some(OriginalUri(whole)) = parts.extensions.get_mut() {
            *whole = clean(whole);
        }
    }
    identity_headers::scrub(&mut head.headers, &snapshot, &pass.permit);
    drop(snapshot);
    if let Some(caller) = pass.permit.caller() {
        identity_headers::describe(&mut head.headers, caller);
        parts.extensions.insert(Identity { caller: caller.clone(), pass: pass.clone() });
    }
    replace(&mut parts.headers, &head.headers);
    let response = inner.call(Request::from_parts(parts, pass.guard_upload(body))).await?;
    // The handler is left to finish, as dropping it half-way could do harm, but a late answer is withheld.
    if let Err(refusal) = gate.still_allows(&pass.permit, Span::Call) {
        gate.audit().stream_ended(&pass.permit);
        stay.answered(StatusCode::FORBIDDEN);
        return Ok(Problem::lapsed(refusal).into_response());
    }
    let (mut parts, mut body) = response.into_parts();
    stay.answered(parts.status);
    if has_url_token {
        parts.headers.insert(REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
    }
    if renewal.is_some() || pass.permit.question().calls.is_some() {
        let mut headers = Headers::from(&parts.headers);
        body = features::routes::amend_reply(gate, &pass.permit, &mut headers, body);
        renewal.into_iter().for_each(|renewal| cookies::add_renewal(&mut headers, renewal));
        replace(&mut parts.headers, &headers);
    }
    if parts.status == StatusCode::SWITCHING_PROTOCOLS
        || (head.method == Method::CONNECT && parts.status.is_success())
    {
        let _ = pass.upgraded.set(stay);
        return Ok(Response::from_parts(parts, body));
    }
    Ok(Response::from_parts(parts, pass.guard_reply(body, stay)))
}

/// An app may route by any of these, so each must name the host that was judged.
fn settle_host(headers: &mut Headers, snapshot: &Snapshot, peer: Peer) {
    let judged = Client { config: &snapshot.config, headers, peer }.host().map(str::to_owned);
    headers.remove_where(|name| name == b"forwarded" || could_be(name, Client::FORWARDED_HOST));
    if let Some(host) = judged {
        headers.set("host", &host);
        headers.append(Client::FORWARDED_HOST, host);
    }
}
