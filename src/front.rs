//! The front door. Every request, to the server or through the layer, takes this one way:
//! find what it is aimed at, decide, record the decision, and then refuse it, answer it or let it pass.

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, SET_COOKIE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Request, StatusCode};
use tower_service::Service;

use crate::api::endpoints::{self, Endpoint};
use crate::api::verify::Dialect;
use crate::api::{self, Visit};
use crate::decision::{Client, Peer, Permit, Question, Refusal, Refused, Route, Snapshot, Target, decide};
use crate::gate::Gate;
use crate::gate::metrics::Decision;
use crate::internals::as_text;
use crate::message::{Head, Headers};
use crate::reply::redirect::{sign_in_url, with_base};
use crate::reply::{Problem, redirect_to, refusal_reply};
use crate::{time, ui};

static OWN_ROUTES: LazyLock<Router> = LazyLock::new(|| {
    let wrong_method = || async {
        Problem::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "method_not_allowed",
            "This route does not take that method.",
        )
    };
    let router = endpoints::router(all_endpoints()).merge(ui::routes());
    #[cfg(feature = "oauth")]
    let router = router.merge(crate::oauth::routes());
    router.method_not_allowed_fallback(wrong_method)
});

fn all_endpoints() -> Vec<Endpoint> {
    let document = async |visit: Visit| endpoints::openapi(&visit, all_endpoints());
    let mut all = api::endpoints();
    #[cfg(feature = "oidc")]
    all.extend(api::profile::endpoints());
    all.push(
        Endpoint::new(Method::GET, Route::OpenApi, document, "This document")
            .responds(200, serde_json::json!({ "application/json": { "schema": { "type": "object" } } })),
    );
    all
}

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
    /// Without the mount.
    path: String,
}

/// The snapshot to judge by, after the one step that may wait: asking the provider about a sign-in that is due.
#[cfg_attr(not(feature = "oidc"), expect(unused_variables))]
pub async fn prepare(gate: &Gate, head: &Head, peer: Peer) -> Arc<Snapshot> {
    let snapshot = gate.snapshot();
    #[cfg(feature = "oidc")]
    if let Some(recheck) = api::recheck::start(gate, &snapshot, &head.headers, peer) {
        // If it fails, the sign-in stays unconfirmed, and the decision treats it so.
        let _ = recheck.await;
        return gate.snapshot();
    }
    snapshot
}

/// Judges a request by its head alone.
pub fn admit(gate: &Gate, snapshot: &Snapshot, head: &Head, peer: Peer) -> Admission {
    let path = String::from_utf8_lossy(head.target.path());
    let own = Route::find(snapshot, &path);
    let dialect = match own {
        Some((Route::Verify, _)) => Some(Dialect::Forwarded),
        Some((Route::VerifyOriginal, _)) => Some(Dialect::Original),
        Some((route @ Route::VerifyPath, rest)) => {
            Some(Dialect::Path(path.len() - rest.len() + route.path().len()))
        }
        _ => None,
    };
    if let Some(dialect) = dialect {
        let client = Client { config: &snapshot.config, headers: &dialect.restate(head), peer };
        return match decide_and_record(gate, snapshot, Question::forwarded(client.headers), &client) {
            Ok(permit) => Admission::Verified(dialect.allow(permit, head, snapshot)),
            Err(refused) => Admission::Refused(dialect.refuse(&refused, &client, head)),
        };
    }
    let client = Client { config: &snapshot.config, headers: &head.headers, peer };
    let target = own.map_or(Target::Service, |(route, _)| Target::Own(route));
    let question = Question::new(target, head.method.clone(), head.target.path(), &head.headers);
    match (decide_and_record(gate, snapshot, question, &client), own) {
        (Ok(permit), None) => Admission::Pass(permit),
        (Ok(permit), Some((_, path))) => Admission::Own(OwnRoute { permit, path: path.to_owned() }),
        (Err(refused), _) => {
            let base = snapshot.config.server.base_path();
            let going_to = with_base(base, &as_text(head.target.as_bytes()));
            Admission::Refused(match sign_in_url(&client, &refused, going_to.as_bytes()) {
                Some(url) => redirect_to(StatusCode::FOUND, &url),
                None => refusal_reply(&refused, &snapshot.config, &with_base(base, &path)),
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
    let Ok(mut request) = Request::builder().method(head.method).uri(own.path).body(body) else {
        return Problem::invalid("The path has characters that need %-escapes.").into_response();
    };
    request.extensions_mut().insert(Visit {
        gate,
        snapshot,
        caller: own.permit.caller().cloned(),
        peer,
        version: head.version,
        headers: head.headers,
        path: as_text(head.target.path()).into_owned(),
        query: as_text(head.target.query()).into_owned(),
    });

    let Ok(mut response) = OWN_ROUTES.clone().call(request).await;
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
        Ok(permit) if permit.is_public() && matches!(permit.question().target, Target::Own(_)) => {}
        Ok(permit) => {
            gate.metrics().count_decision(if permit.is_public() {
                Decision::Public
            } else {
                Decision::Allowed
            });
            let question = permit.question();
            if question.target == Target::Service && question.is_write() && permit.caller().is_some() {
                gate.audit().write(permit, client.address());
            }
        }
        Err(refused) => {
            gate.metrics().count_decision(match refused.reason {
                Refusal::BadPath(_) => Decision::Invalid,
                Refusal::NoCredential
                | Refusal::WrongToken
                | Refusal::OtherResource
                | Refusal::DeadCookie
                | Refusal::SetupRequired => Decision::Unauthorized,
                Refusal::RoleTooLow(_) | Refusal::OutsidePaths | Refusal::CrossSite | Refusal::Unlisted => {
                    Decision::Forbidden
                }
            });
            gate.audit().refused(refused, || client.address());
        }
    }
    verdict
}
