//! A request that is ready to go to an upstream. A reply may take hours, so it holds no snapshot.

use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::{HeaderValue, Method, StatusCode, Version};
use http_body::Body as _;

use super::failover::Candidates;
use super::headers::{self, Aim, Carriage};
use super::{Downstream, Failure, Passage, Proxy, Reply, Sequel, origin, urls};
use crate::config::{Endpoint, Service};
use crate::decision::carriers::without_url_token;
use crate::decision::{Client, Permit, Snapshot, Span, cookies};
use crate::gate::Stay;
use crate::http1::{Outgoing, ReplyHead};
use crate::message::{Head, RequestTarget, as_text, with_base};
use crate::reply::{DASHBOARD, Problem, Style, is_grpc, is_navigation, redirect_to};

pub struct Errand {
    pub(super) endpoint: Arc<Endpoint>,
    pub(super) request: Request,
    pub(super) passage: Passage,
    spare: Option<Box<Spare>>,
    renewal: Option<Box<HeaderValue>>,
    /// What stands in front of the upstream's paths for the client.
    public_base: Box<str>,
    pub(super) carriage: Carriage,
    client_has_tls: bool,
    may_be_refused_for_origin: bool,
    pub(super) client_has_http2: bool,
    pub(super) asked_for_head: bool,
    pub(super) may_repeat: bool,
}

pub(super) enum Request {
    Http1(Outgoing),
    Http2(Box<(Head, Body)>),
}

/// What it takes to turn to another of the service's upstreams.
struct Spare {
    candidates: Candidates,
    head: Head,
    aim: Aim,
}

/// An attempt that brought no reply.
pub(super) struct Miss {
    pub failure: Failure,
    /// Whether the request is whole, and sending it again can do no harm.
    pub may_resend: bool,
}

impl Miss {
    pub fn before_sending(failure: impl Into<Failure>) -> Self {
        let failure = failure.into();
        Self { may_resend: matches!(failure, Failure::Upstream(_)), failure }
    }
}

impl Errand {
    pub fn new(
        proxy: &Arc<Proxy>,
        (mut permit, stay): (Permit, Stay),
        snapshot: &Snapshot,
        (mut head, body): (Head, Body),
        downstream: &Downstream,
    ) -> Result<Self, Box<Response>> {
        let client = Client { config: &snapshot.config, headers: &head.headers, peer: downstream.peer };
        let service = permit.question().service(&snapshot.config);
        let mut candidates =
            (service.upstream.endpoints.len() > 1).then(|| Candidates::of(&service.upstream));
        let Some(endpoint) =
            candidates.as_mut().map_or_else(|| service.upstream.endpoints.first().cloned(), Candidates::next)
        else {
            return Err(turn_back(stay, without_upstream(&client, service, &head)));
        };
        let (address, client_has_tls) = (permit.question().address, client.is_https());
        let style = Style::of(permit.question(), &client, is_grpc(&head));
        if let Err(problem) = headers::check_request(&head) {
            proxy.gate.audit().failed("refused", &permit, address, &problem.message);
            return Err(turn_back(stay, problem.into_response()));
        }
        let has_base = snapshot.config.server.public_url.as_ref().is_some_and(|url| !url.path.is_empty());
        let mut public_base = if has_base { client.site().base } else { "" }.to_owned();
        if permit.question().url_token.is_some() {
            head.target = RequestTarget::new(&without_url_token(snapshot, head.target.as_bytes()));
        }
        if !service.stripped().is_empty() {
            public_base = with_base(&public_base, service.stripped());
            // Without the slash, a page's relative links would lead out of the service.
            if head.target.path().len() == service.path.len()
                && head.method == Method::GET
                && is_navigation(&head.headers)
            {
                let rest = head.target.without(service.path.len());
                let location = format!("{public_base}{}", as_text(rest.as_bytes()));
                return Err(turn_back(stay, redirect_to(StatusCode::FOUND, &location)));
            }
            head.target = head.target.without(service.path.len());
        }

        let may_be_refused_for_origin = origin::settle(&mut head.headers, &permit, snapshot, downstream.peer);
        let carriage = Carriage::of(&head, &body, endpoint.speaks_http2);
        let aim =
            headers::prepare_request(&mut head, &permit, (snapshot, &public_base), downstream, carriage);
        let unaimed = candidates.map(|candidates| (candidates, head.clone()));
        aim.at(&endpoint, &mut head.headers);
        let (client_has_http2, asked_for_head) =
            (head.version == Version::HTTP_2, head.method == Method::HEAD);
        let may_repeat = body.is_end_stream() && permit.question().action.is_idempotent();
        let renewal = permit.take_renewal().map(Box::new);
        let mut passage = Passage::new(proxy.clone(), (permit, stay), downstream, style);
        passage.seat = unaimed.as_ref().map(|_| endpoint.health.seats.clone());
        Ok(Self {
            request: match endpoint.speaks_http2 {
                true => Request::Http2(Box::new((head, body))),
                false => Request::Http1(Outgoing::request(&endpoint.url.path, &head, body)),
            },
            endpoint,
            passage,
            spare: unaimed.map(|(candidates, head)| Box::new(Spare { candidates, head, aim })),
            renewal,
            public_base: public_base.into(),
            carriage,
            client_has_tls,
            may_be_refused_for_origin,
            client_has_http2,
            asked_for_head,
            may_repeat,
        })
    }

    /// False if the service has no other upstream left.
    pub(super) fn turn_to_another(&mut self) -> bool {
        let Some(spare) = &mut self.spare else { return false };
        let Some(endpoint) = spare.candidates.next() else { return false };
        let mut head = spare.head.clone();
        spare.aim.at(&endpoint, &mut head.headers);
        match &mut self.request {
            Request::Http1(request) => request.readdress(&endpoint.url.path, &head),
            Request::Http2(request) => request.0 = head,
        }
        self.passage.seat = Some(endpoint.health.seats.clone());
        self.endpoint = endpoint;
        true
    }

    /// Makes the upstream's head the client's, and gives the passage that goes with it.
    pub(super) fn accept(&mut self, head: &mut ReplyHead, span: Span) -> Passage {
        headers::prepare_reply(&mut head.headers, head.status == StatusCode::SWITCHING_PROTOCOLS);
        let is_stripped = self
            .passage
            .permit
            .question()
            .service
            .as_ref()
            .is_some_and(|service| !service.stripped().is_empty());
        urls::relocate_redirects(
            &mut head.headers,
            &self.endpoint.url,
            (&self.public_base, is_stripped),
            self.client_has_tls,
        );
        if self.passage.permit.question().url_token.is_some() {
            head.headers.set("referrer-policy", "no-referrer");
        }
        self.passage.style.share(&mut head.headers, &self.passage.permit);
        if self.may_be_refused_for_origin && matches!(head.status.as_u16(), 400 | 403 | 404) {
            origin::suggest_dropping(&self.passage);
        }
        if let Some(renewal) = self.renewal.take() {
            cookies::add_renewal(&mut head.headers, *renewal);
        }
        self.passage.span = Some(span);
        self.passage.held.stay.answered(head.status);
        self.passage.hand_over()
    }

    pub(super) fn fail(&mut self, failure: &Failure) -> Reply {
        self.passage.end(Some(failure));
        self.passage.held.stay.answered(failure.to_problem().status);
        let (response, has_lapsed) =
            (self.passage.style.render(&failure.to_problem()), matches!(failure, Failure::Lapsed(_)));
        Reply { sequel: if has_lapsed { Sequel::CutOff } else { Sequel::Usual }, ..response.into() }
    }
}

fn turn_back(stay: Stay, response: Response) -> Box<Response> {
    stay.turned_back(response.status());
    response.into()
}

fn without_upstream(client: &Client<'_>, service: &Service, head: &Head) -> Response {
    let (site, path) = (client.site(), head.target.path());
    let problem = Problem::not_found(if client.config.services.named.is_empty() {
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
