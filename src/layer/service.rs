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
use super::pass::{Boxed, PermitHandle, replace};
use crate::auth::{ClientInfo, Peer, Snapshot, TransferKind, cookies, identity_headers, without_url_token};
use crate::config::ListenerId;
use crate::extensions;
use crate::message::{Head, Headers, matches_normalized};
use crate::pipeline::{self, Admission};
use crate::response::ApiError;
use crate::runtime::Runtime;

impl Runtime {
    /// A layer that guards everything under it and answers the gate's own routes.
    ///
    /// Add it last, to the outermost router: axum applies a layer only to the routes that are already there.
    /// Serve the app with `into_make_service_with_connect_info::<SocketAddr>()`, or else all clients share one
    /// sign-in throttle and no proxy is trusted.
    pub fn layer(&self) -> GateLayer {
        GateLayer(self.clone())
    }
}

/// The tower layer that [`Runtime::layer`] makes.
#[derive(Clone, Debug)]
pub struct GateLayer(Runtime);

impl<S> Layer<S> for GateLayer {
    type Service = GateService<S>;

    fn layer(&self, inner: S) -> GateService<S> {
        GateService { runtime: self.0.clone(), inner }
    }
}

/// A service behind a [`GateLayer`].
#[derive(Clone, Debug)]
pub struct GateService<S> {
    runtime: Runtime,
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
        let Self { runtime, inner } = std::mem::replace(self, spare);
        Box::pin(async move {
            let started = Instant::now();
            let response = handle(&runtime, inner, request).await;
            runtime.metrics().observe(started.elapsed());
            response
        })
    }
}

async fn handle<S: Service<Request, Response = Response>>(
    runtime: &Runtime,
    mut inner: S,
    request: Request,
) -> Result<Response, S::Error> {
    let (mut parts, mut body) = request.into_parts();
    let mut head = Head::from(&parts);
    let peer = Peer {
        address: parts.extensions.get::<ConnectInfo<SocketAddr>>().map(|info| info.ip().to_canonical()),
        tls: parts.uri.scheme_str() == Some("https"),
        listener: ListenerId::External,
    };
    let mut snapshot = match pipeline::prepare(runtime, &head, peer) {
        (snapshot, None) => snapshot,
        (_, Some(update)) => pipeline::snapshot_after(runtime, update).await,
    };
    // A nested router sees a shortened path, but rules speak of the whole one.
    if let Some(OriginalUri(whole)) = parts.extensions.get() {
        head.target = whole.into();
    }
    let mut admission = pipeline::admit(runtime, &snapshot, &head, peer);
    if matches!(admission, Admission::Unread) {
        (admission, snapshot, body) = pipeline::admit_by_body(runtime, &mut head, body, peer).await;
    }
    if let Admission::Queued(queued) = admission {
        admission = pipeline::admit_from_queue(runtime, &snapshot, *queued, &head, peer).await;
    }
    let (mut permit, in_flight) = match admission {
        Admission::Unread | Admission::Queued(_) => return Ok(ApiError::internal().into_response()),
        Admission::Pass(permit, in_flight) => (permit, in_flight),
        Admission::Own(own) => {
            return Ok(pipeline::answer(runtime.clone(), snapshot, own, (head, body), peer).await);
        }
        Admission::Verified(headers) => return Ok(headers.to_map().into_response()),
        Admission::Answered(response) => return Ok(response),
    };
    let renewal = permit.take_renewal();
    let pass = PermitHandle { runtime: runtime.clone(), permit: Arc::new(permit), upgraded: Arc::default() };
    if snapshot.config.services.has_hosts {
        normalize_host(&mut head.headers, &snapshot, peer);
        // An absolute target may name a host that a trusted proxy has overruled.
        if parts.uri.authority().is_some_and(|named| Some(named.as_str()) != head.headers.text("host")) {
            parts.uri = parts.uri.path_and_query().cloned().map(Into::into).unwrap_or_default();
        }
    }
    let has_url_token = pass.permit.request().url_token.is_some();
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
        identity_headers::inject_identity(&mut head.headers, caller);
        parts.extensions.insert(Identity { caller: caller.clone(), pass: pass.clone() });
    }
    replace(&mut parts.headers, &head.headers);
    let response = inner.call(Request::from_parts(parts, pass.guard_upload(body))).await?;
    // The handler is left to finish, as dropping it half-way could do harm, but a late answer is withheld.
    if let Err(reason) = runtime.still_allows(&pass.permit, TransferKind::Bounded) {
        runtime.audit().stream_ended(&pass.permit);
        in_flight.record_status(StatusCode::FORBIDDEN);
        return Ok(ApiError::lapsed(reason).into_response());
    }
    let (mut parts, mut body) = response.into_parts();
    in_flight.record_status(parts.status);
    if has_url_token {
        parts.headers.insert(REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
    }
    if renewal.is_some() || pass.permit.request().calls.is_some() {
        let mut headers = Headers::from(&parts.headers);
        body = extensions::routes::amend_reply(runtime, &pass.permit, &mut headers, body);
        renewal.into_iter().for_each(|renewal| cookies::add_renewal(&mut headers, renewal));
        replace(&mut parts.headers, &headers);
    }
    if parts.status == StatusCode::SWITCHING_PROTOCOLS
        || (head.method == Method::CONNECT && parts.status.is_success())
    {
        let _ = pass.upgraded.set(in_flight);
        return Ok(Response::from_parts(parts, body));
    }
    Ok(Response::from_parts(parts, pass.guard_reply(body, in_flight)))
}

/// An app may route by any of these, so each must name the host that was judged.
fn normalize_host(headers: &mut Headers, snapshot: &Snapshot, peer: Peer) {
    let judged = ClientInfo { config: &snapshot.config, headers, peer }.host().map(str::to_owned);
    headers.remove_where(|name| name == b"forwarded" || matches_normalized(name, ClientInfo::FORWARDED_HOST));
    if let Some(host) = judged {
        headers.set("host", &host);
        headers.append(ClientInfo::FORWARDED_HOST, host);
    }
}
