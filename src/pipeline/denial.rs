//! The answer to a request that the decision has refused.

use axum::response::Response;
use http::StatusCode;

use super::ForwardAuthMode;
use crate::auth::{AccessRequest, ClientInfo, Denied, Peer, Snapshot, Target};
use crate::extensions;
use crate::message::{Head, Headers, as_text, with_base};
use crate::response::{ApiError, ErrorRenderer, is_grpc, offer_basic, redirect_to, sign_in_url};
use crate::runtime::{Actor, Decision, Runtime, describe_request};

pub fn answer(denied: &Denied, client: &ClientInfo<'_>, head: &Head) -> Response {
    let base = client.site().base;
    match sign_in_url(client, denied, with_base(base, &as_text(head.target.as_bytes())).as_bytes()) {
        Some(url) => redirect_to(StatusCode::FOUND, &url),
        None => {
            let style = ErrorRenderer::of(
                &denied.request,
                client,
                denied.request.target == Target::Service && is_grpc(head),
            );
            explain(denied, client, style, base)
        }
    }
}

/// To another proxy, which asks about `refused`.
pub fn answer_call(
    denied: &Denied,
    client: &ClientInfo<'_>,
    (mode, call): (ForwardAuthMode, &Head),
) -> Response {
    let style = ErrorRenderer::of(&denied.request, client, false);
    let body = style.body(&problem_of(denied, client));
    mode.refuse(denied, client, call, (explain(denied, client, style, ""), &body))
}

/// For a body that was to be judged, and could not be read.
pub fn unreadable(
    runtime: &Runtime,
    snapshot: &Snapshot,
    problem: &ApiError,
    (head, peer): (&Head, Peer),
) -> Response {
    let client = ClientInfo { config: &snapshot.config, headers: &head.headers, peer };
    runtime.metrics().count_decision(Decision::Invalid);
    runtime.audit().record_limited("refused", &Actor::new(None, client.address()), || {
        format!("{}: {}", describe_request(head.method.as_str(), head.target.path()), problem.message)
    });
    let request = AccessRequest::new(Target::Unknown, head.method.clone(), b"/", &Headers::default());
    let mut response = ErrorRenderer::of(&request, &client, false).render(problem);
    extensions::routes::amend_unreadable(&mut response, problem);
    response
}

fn problem_of(denied: &Denied, client: &ClientInfo<'_>) -> ApiError {
    let mut problem = ApiError::from(denied.reason);
    problem.message = denied.message(client.config).into();
    problem
}

fn explain(denied: &Denied, client: &ClientInfo<'_>, style: ErrorRenderer, base: &str) -> Response {
    let mut response = style.render(&problem_of(denied, client));
    let path = with_base(base, &String::from_utf8_lossy(&denied.request.path));
    extensions::routes::amend_refusal(&mut response, denied, client, &path);
    offer_basic(&mut response, client.headers);
    response
}
