//! What signing in and out has in common, whatever the credential.

use axum::response::{IntoResponse, Response};

use super::Visit;
use crate::credential::{Token, TokenCookie, redact};
use crate::decision::{Caller, Client, Identified, Snapshot, cookies, from_cookie};
use crate::gate::{Actor, Outcome};
use crate::reply::{Problem, with_cookie};
use crate::{features, time};

/// Keeps the cookie under the 4096 bytes that browsers store.
const LONGEST_TOKEN_IN_COOKIE: usize = 2048;

pub fn cookie_for(snapshot: &Snapshot, client: &Client<'_>, token: &Token) -> Result<Identified, Problem> {
    let now = time::now();
    let entry = snapshot.live_token(&token.hash(), now).ok_or_else(|| wrong_token(snapshot, token))?;
    if token.expose().len() > LONGEST_TOKEN_IN_COOKIE {
        return Err(Problem::invalid(
            "A token of over 2048 bytes does not fit in a cookie; send it as a Bearer.",
        ));
    }
    entry.note_use(now);
    let cookie = TokenCookie::new(token, now);
    let value = cookie.seal(&entry.hash, &snapshot.config.auth.session.secrets, now);
    Ok(Identified {
        caller: Caller::new(entry.clone(), Some(cookie.session)),
        cookie: cookies::grant(client, &value),
    })
}

fn wrong_token(snapshot: &Snapshot, token: &Token) -> Problem {
    if let Some(expired) = snapshot.token_by_hash(&token.hash()) {
        return Problem::unauthorized(format!("That token, {:?}, has expired.", expired.label));
    }
    Problem::unauthorized(if token.expose().to_ascii_lowercase().starts_with("sha256:") {
        "That is a hash. Use the token itself, which was shown once when it was made."
    } else {
        "That token is not valid. It may be incomplete, expired or revoked."
    })
}

/// Runs one check of a secret under the throttle, and records how it went.
pub async fn sign_in(
    visit: &Visit,
    method: &str,
    check: impl Future<Output = Result<Identified, Problem>>,
) -> Result<Identified, Problem> {
    let (gate, address) = (&visit.gate, visit.client().address());
    let fail = |event: &'static str, outcome: Outcome, problem: Problem| {
        gate.metrics().count_sign_in(outcome);
        gate.audit().record_refusal(event, &Actor::new(None, address), || describe_failure(method, &problem));
        problem
    };
    let attempt = gate.throttle().attempt(address);
    let attempt =
        attempt.map_err(|wait| Problem::too_many("Too many failed sign-ins from this address", wait));
    let attempt = attempt.map_err(|problem| fail("sign_in_throttled", Outcome::Throttled, problem))?;
    let checked = check.await.and_then(|mut signed_in| {
        signed_in.caller.narrow_to(address)?;
        Ok(signed_in)
    });
    let signed_in = checked.map_err(|problem| fail("sign_in_failed", Outcome::Failure, problem))?;
    attempt.succeeded();
    gate.metrics().count_sign_in(Outcome::Success);
    gate.audit().record("sign_in", &Actor::new(Some(&signed_in.caller), address), method);
    Ok(signed_in)
}

/// Clears the cookie in any case, but gives `reply` only if copies of it are dead too, as far as they can be.
pub async fn sign_out_here(visit: &Visit, reply: impl IntoResponse) -> Response {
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
    if visit.snapshot.has_state() {
        let (id, session) = (caller.id(), caller.session.map(|session| session.id));
        let recorded = visit.change_state(move |draft, latest| {
            draft.sign_out(&latest.stored, id, session, time::now());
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
