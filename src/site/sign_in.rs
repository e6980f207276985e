//! What signing in and out has in common, whatever the credential.

use axum::response::{IntoResponse, Response};

use super::Visit;
use crate::credential::redact;
use crate::decision::{Identified, cookies, from_cookie};
use crate::gate::{Actor, Outcome};
use crate::reply::{Problem, with_cookie};
use crate::{features, time};

/// Runs one check of a secret under the throttle, and records how it went.
pub async fn sign_in(
    visit: &Visit,
    method: &str,
    check: impl Future<Output = Result<Identified, Problem>>,
) -> Result<Identified, Problem> {
    let (gate, address) = (&visit.gate, visit.client().address());
    let fail = |event: &'static str, outcome: Outcome, problem: Problem| {
        gate.metrics().count_sign_in(outcome);
        gate.audit()
            .record_refusal(event, || (Actor::new(None, address), describe_failure(method, &problem)));
        problem
    };
    let attempt = gate.throttle().attempt(address);
    let attempt =
        attempt.map_err(|wait| Problem::too_many("Too many failed sign-ins from this address", wait));
    let attempt = attempt.map_err(|problem| fail("sign_in_throttled", Outcome::Throttled, problem))?;
    let signed_in = check.await.map_err(|problem| fail("sign_in_failed", Outcome::Failure, problem))?;
    attempt.succeeded();
    gate.metrics().count_sign_in(Outcome::Success);
    gate.audit().record("sign_in", &Actor::new(Some(&signed_in.caller), address), method);
    Ok(signed_in)
}

/// Clears the cookie in any case, but gives `reply` only if copies of it are dead too, as far as they can be.
pub async fn sign_out(visit: &Visit, reply: impl IntoResponse) -> Response {
    let ended = end_session(visit).await;
    with_cookie(cookies::withdraw(&visit.client()), ended.map(|()| reply))
}

async fn end_session(visit: &Visit) -> Result<(), Problem> {
    // The cookie counts here even when a header decided who the caller is.
    let (snapshot, client) = (&visit.snapshot, visit.client());
    let holder = from_cookie(snapshot, &client, time::now()).ok().map(|identified| identified.caller);
    let Some(caller) = features::credentials::signs_out(snapshot, &client, holder, time::now()) else {
        return Ok(());
    };
    if visit.snapshot.has_state_directory() {
        let (id, session) = (caller.id(), caller.session.map(|session| session.id));
        let recorded = visit.change_state(move |document, _| {
            document.sign_out(id, session, time::now());
            Ok(())
        });
        recorded.await?;
    }
    visit.gate.audit().record("sign_out", &Actor::new(Some(&caller), client.address()), "cookie cleared");
    Ok(())
}

/// The reason may quote what a provider or a query said.
fn describe_failure(method: &str, problem: &Problem) -> String {
    redact(&format!("{method}: {}", problem.message)).chars().take(400).collect()
}
