//! The answer to a request that the decision has refused.

use axum::response::Response;
use http::StatusCode;

use crate::decision::{Client, Peer, Question, Refused, Snapshot, Target};
use crate::features;
use crate::forward_auth::Dialect;
use crate::gate::{Actor, Decision, Gate, describe_request};
use crate::message::{Head, Headers, as_text, with_base};
use crate::reply::{Problem, Style, is_grpc, offer_basic, redirect_to, sign_in_url};

pub fn answer(refused: &Refused, client: &Client<'_>, head: &Head) -> Response {
    let base = client.site().base;
    match sign_in_url(client, refused, with_base(base, &as_text(head.target.as_bytes())).as_bytes()) {
        Some(url) => redirect_to(StatusCode::FOUND, &url),
        None => {
            let style = Style::of(
                &refused.question,
                client,
                refused.question.target == Target::Service && is_grpc(head),
            );
            explain(refused, client, style, base)
        }
    }
}

/// To another proxy, which asks about `refused`.
pub fn answer_call(refused: &Refused, client: &Client<'_>, (dialect, call): (Dialect, &Head)) -> Response {
    let style = Style::of(&refused.question, client, false);
    let body = style.body(&problem_of(refused, client));
    dialect.refuse(refused, client, call, (explain(refused, client, style, ""), &body))
}

/// For a body that was to be judged, and could not be read.
pub fn unreadable(
    gate: &Gate,
    snapshot: &Snapshot,
    problem: &Problem,
    (head, peer): (&Head, Peer),
) -> Response {
    let client = Client { config: &snapshot.config, headers: &head.headers, peer };
    gate.metrics().count_decision(Decision::Invalid);
    gate.audit().record_refusal("refused", &Actor::new(None, client.address()), || {
        format!("{}: {}", describe_request(head.method.as_str(), head.target.path()), problem.message)
    });
    let question = Question::new(Target::Unstated, head.method.clone(), b"/", &Headers::default());
    let mut response = Style::of(&question, &client, false).render(problem);
    features::routes::amend_unreadable(&mut response, problem);
    response
}

fn problem_of(refused: &Refused, client: &Client<'_>) -> Problem {
    let mut problem = Problem::from(refused.reason);
    problem.message = refused.sentence(client.config).into();
    problem
}

fn explain(refused: &Refused, client: &Client<'_>, style: Style, base: &str) -> Response {
    let mut response = style.render(&problem_of(refused, client));
    let path = with_base(base, &String::from_utf8_lossy(&refused.question.path));
    features::routes::amend_refusal(&mut response, refused, client, &path);
    offer_basic(&mut response, client.headers);
    response
}
