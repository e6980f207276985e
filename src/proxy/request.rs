//! A request that is ready to go to an upstream. A reply may take hours, so it holds no snapshot.

use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::{Method, StatusCode, Version};
use http_body::Body as _;

use super::balancer::LeastConnections;
use super::headers::{self, ConnectionMode, EndpointRewrite};
use super::{AfterResponse, Downstream, Proxy, ProxyError, ProxyResponse, TransferGuard, origin, urls};
use crate::auth::{ClientInfo, Permit, TransferKind};
use crate::config::Service;
use crate::http1::{Encoder, ResponseHead};
use crate::message::{Head, as_text, with_base};
use crate::pipeline::IncomingRequest;
use crate::response::{ApiError, DASHBOARD, ErrorRenderer, is_grpc, is_navigation, redirect_to};
use crate::runtime::{Backend, InFlightGuard};

pub struct ProxyRequest {
    pub(super) backend: Arc<Backend>,
    pub(super) request: UpstreamRequest,
    pub(super) guard: TransferGuard,
    retry: Option<Box<RetryState>>,

    /// What stands in front of the upstream's paths for the client.
    public_base: Box<str>,
    pub(super) connection_mode: ConnectionMode,
    client_has_tls: bool,
    may_be_refused_for_origin: bool,
    pub(super) client_has_http2: bool,
    pub(super) asked_for_head: bool,
    pub(super) may_repeat: bool,
}

pub(super) enum UpstreamRequest {
    Http1(Encoder),
    Http2(Box<(Head, Body)>),
}

/// What it takes to turn to another of the service's upstreams.
struct RetryState {
    candidates: LeastConnections,
    head: Head,
    rewrite: EndpointRewrite,
}

/// An attempt that brought no reply.
pub(super) struct AttemptError {
    pub failure: ProxyError,
    /// Whether the request is whole, and sending it again can do no harm.
    pub may_resend: bool,
}

impl AttemptError {
    pub fn before_sending(failure: impl Into<ProxyError>) -> Self {
        let failure = failure.into();
        Self { may_resend: matches!(failure, ProxyError::Upstream(_)), failure }
    }
}

impl ProxyRequest {
    pub fn new(
        proxy: &Arc<Proxy>,
        permit: Permit,
        in_flight: InFlightGuard,
        request: IncomingRequest,
        downstream: &Downstream,
    ) -> Result<Self, Box<Response>> {
        let IncomingRequest { mut head, body, generation, .. } = request;
        let (snapshot, backends) = (&*generation.snapshot, &in_flight.service.backends);
        let client = ClientInfo { config: &snapshot.config, headers: &head.headers, peer: downstream.peer };
        let service = permit.request().service(&snapshot.config);
        let mut candidates = (backends.len() > 1).then(|| LeastConnections::of(&in_flight.service));
        let Some(backend) =
            candidates.as_mut().map_or_else(|| backends.first().cloned(), LeastConnections::next)
        else {
            return Err(reject(in_flight, without_upstream(&client, service, &head)));
        };
        let (address, client_has_tls) = (permit.request().address, client.is_https());
        let style = ErrorRenderer::of(permit.request(), &client, is_grpc(&head));
        if let Err(problem) = headers::check_request(&head) {
            proxy.runtime.audit().failed("refused", &permit, address, &problem.message);
            return Err(reject(in_flight, problem.into_response()));
        }
        let has_base = snapshot.config.server.public_url.as_ref().is_some_and(|url| !url.path.is_empty());
        let mut public_base = if has_base { client.site().base } else { "" }.to_owned();

        if !service.stripped().is_empty() {
            public_base = with_base(&public_base, service.stripped());
            // Without the slash, a page's relative links would lead out of the service.
            if head.target.path().len() == service.path.len()
                && head.method == Method::GET
                && is_navigation(&head.headers)
            {
                let rest = head.target.without(service.path.len());
                let location = format!("{public_base}{}", as_text(rest.as_bytes()));
                return Err(reject(in_flight, redirect_to(StatusCode::FOUND, &location)));
            }
            head.target = head.target.without(service.path.len());
        }

        let may_be_refused_for_origin =
            origin::apply_origin_policy(&mut head.headers, &permit, snapshot, downstream.peer);
        let connection_mode = ConnectionMode::of(&head, &body, backend.endpoint.speaks_http2);
        let rewrite =
            headers::prepare_request(&mut head, &permit, snapshot, &public_base, downstream, connection_mode);
        let original = candidates.map(|candidates| (candidates, head.clone()));
        rewrite.apply(&backend.endpoint, &mut head.headers);
        let (client_has_http2, asked_for_head) =
            (head.version == Version::HTTP_2, head.method == Method::HEAD);
        let may_repeat = body.is_end_stream() && permit.request().action.is_idempotent();

        let mut guard = TransferGuard::new(proxy.clone(), permit, in_flight, downstream, style);
        guard.seat = original.as_ref().map(|_| backend.load.clone());
        Ok(Self {
            request: match backend.endpoint.speaks_http2 {
                true => UpstreamRequest::Http2(Box::new((head, body))),
                false => UpstreamRequest::Http1(Encoder::request(&backend.endpoint.url.path, &head, body)),
            },
            backend,
            guard,
            retry: original.map(|(candidates, head)| Box::new(RetryState { candidates, head, rewrite })),
            public_base: public_base.into(),
            connection_mode,
            client_has_tls,
            may_be_refused_for_origin,
            client_has_http2,
            asked_for_head,
            may_repeat,
        })
    }

    /// False if the service has no other upstream left.
    pub(super) fn fail_over(&mut self) -> bool {
        let Some(retry) = &mut self.retry else { return false };
        let Some(backend) = retry.candidates.next() else { return false };
        let mut head = retry.head.clone();
        retry.rewrite.apply(&backend.endpoint, &mut head.headers);
        match &mut self.request {
            UpstreamRequest::Http1(request) => request.readdress(&backend.endpoint.url.path, &head),
            UpstreamRequest::Http2(request) => request.0 = head,
        }
        self.guard.seat = Some(backend.load.clone());
        self.backend = backend;
        true
    }

    /// Makes the upstream's head the client's, and gives the passage that goes with it.
    pub(super) fn accept(&mut self, head: &mut ResponseHead, span: TransferKind) -> TransferGuard {
        headers::prepare_reply(&mut head.headers, head.status == StatusCode::SWITCHING_PROTOCOLS);
        let is_stripped = self
            .guard
            .permit
            .request()
            .service
            .as_ref()
            .is_some_and(|service| !service.stripped().is_empty());
        urls::relocate_redirects(
            &mut head.headers,
            &self.backend.endpoint.url,
            (&self.public_base, is_stripped),
            self.client_has_tls,
        );

        self.guard.style.add_cors(&mut head.headers, &self.guard.permit);
        if self.may_be_refused_for_origin && matches!(head.status.as_u16(), 400 | 403 | 404) {
            origin::suggest_dropping(&self.guard);
        }

        self.guard.span = Some(span);
        self.guard.resources.in_flight.record_status(head.status);
        self.guard.hand_over()
    }

    pub(super) fn fail(&mut self, failure: &ProxyError) -> ProxyResponse {
        self.guard.end(Some(failure));
        self.guard.resources.in_flight.record_status(failure.to_problem().status);
        let (response, is_revoked) =
            (self.guard.style.render(&failure.to_problem()), matches!(failure, ProxyError::Revoked(_)));
        ProxyResponse {
            after: if is_revoked { AfterResponse::Abort } else { AfterResponse::Continue },
            ..response.into()
        }
    }
}

fn reject(in_flight: InFlightGuard, response: Response) -> Box<Response> {
    in_flight.record_rejected(response.status());
    response.into()
}

fn without_upstream(client: &ClientInfo<'_>, service: &Service, head: &Head) -> Response {
    let (site, path) = (client.site(), head.target.path());
    let problem = ApiError::not_found(if client.config.services.named.is_empty() {
        "There is nothing here: the gate has no upstream."
    } else {
        "There is nothing here: no service with a url has this port, host and path."
    });
    match path.strip_prefix(site.base.as_bytes()).unwrap_or(path) {
        _ if is_grpc(head) => problem.to_grpc(),
        b"" | b"/" if service.is_default() => redirect_to(StatusCode::FOUND, &site.link(DASHBOARD)),
        _ => problem.into_response(),
    }
}
