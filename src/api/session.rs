//! Signing in with a token, asking who one is, and signing out.

use axum::Json;
use axum::response::Response;
use http::HeaderValue;
use serde::{Deserialize, Serialize};

use super::{JsonBody, Problem, Visit, with_cookie};
use crate::credential::{Token, TokenCookie};
use crate::gate::audit::Actor;
use crate::gate::metrics::Outcome;
use crate::gate::{Caller, Snapshot, Subject, cookies};
use crate::policy::Role;
use crate::time;

/// Keeps the cookie under the 4096 bytes that browsers store.
const LONGEST_TOKEN_IN_COOKIE: usize = 2048;

#[derive(Serialize)]
pub struct Whoami {
    authenticated: bool,
    mode: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    role: Option<Role>,
}

impl Whoami {
    fn new(snapshot: &Snapshot, caller: Option<&Caller>) -> Self {
        Self {
            authenticated: snapshot.open || caller.is_some(),
            mode: snapshot.mode(),
            label: caller.map(|caller| caller.name().to_owned()),
            role: caller.map(Caller::role),
        }
    }
}

#[derive(Deserialize)]
pub struct TokenSignIn {
    token: String,
}

pub struct SignedIn {
    pub caller: Caller,
    pub cookie: Option<HeaderValue>,
}

pub async fn whoami(visit: Visit) -> Json<Whoami> {
    Json(Whoami::new(&visit.snapshot, visit.caller.as_ref()))
}

pub async fn create(visit: Visit, body: Result<JsonBody<TokenSignIn>, Problem>) -> Result<Response, Problem> {
    if visit.snapshot.open {
        return Ok(with_cookie(None, whoami(visit).await));
    }
    let SignedIn { caller, cookie } = sign_in_with_token(&visit, &Token::pasted(&body?.0.token)).await?;
    Ok(with_cookie(cookie, Json(Whoami::new(&visit.snapshot, Some(&caller)))))
}

pub async fn delete(visit: Visit) -> Result<Response, Problem> {
    let signed_out = Whoami { authenticated: false, ..Whoami::new(&visit.snapshot, None) };
    Ok(with_cookie(sign_out(&visit).await?, Json(signed_out)))
}

pub async fn sign_in_with_token(visit: &Visit, token: &Token) -> Result<SignedIn, Problem> {
    sign_in(visit, "token", async {
        let now = time::now();
        let entry = visit.snapshot.live_token(&token.hash(), now).ok_or_else(|| wrong_token(token))?;
        if token.expose().len() > LONGEST_TOKEN_IN_COOKIE {
            return Err(Problem::invalid(
                "A token of over 2048 bytes does not fit in a cookie; send it as a Bearer.",
            ));
        }
        entry.note_use(now);
        let cookie = TokenCookie::new(token, now);
        let value = cookie.seal(&entry.hash, &visit.snapshot.config.auth.session.secrets, now);
        Ok(SignedIn {
            caller: Caller { subject: Subject::Token(entry.clone()), session: Some(cookie.session) },
            cookie: cookies::grant(&visit.client(), &value),
        })
    })
    .await
}

/// Runs one check of a secret under the throttle, and records how it went.
pub async fn sign_in(
    visit: &Visit,
    method: &str,
    check: impl Future<Output = Result<SignedIn, Problem>>,
) -> Result<SignedIn, Problem> {
    let (gate, address) = (&visit.gate, visit.client().address());
    let fail = |event: &'static str, outcome: Outcome, problem: Problem| {
        gate.metrics().count_sign_in(outcome);
        gate.audit().record_refusal(event, || (Actor::new(None, address), method.to_owned()));
        problem
    };
    let attempt = gate.throttle().attempt(address);
    let attempt =
        attempt.map_err(|wait| fail("sign_in_throttled", Outcome::Throttled, Problem::throttled(wait)))?;
    let signed_in = check.await.map_err(|problem| fail("sign_in_failed", Outcome::Failure, problem))?;
    attempt.succeeded();
    gate.metrics().count_sign_in(Outcome::Success);
    gate.audit().record("sign_in", &Actor::new(Some(&signed_in.caller), address), method);
    Ok(signed_in)
}

/// Gives the `Set-Cookie` that clears the cookie.
pub async fn sign_out(visit: &Visit) -> Result<Option<HeaderValue>, Problem> {
    if visit.caller.as_ref().is_some_and(|caller| caller.session.is_some()) {
        visit.gate.audit().record("sign_out", &visit.actor(), "cookie cleared");
    }
    Ok(cookies::withdraw(&visit.client()))
}

fn wrong_token(token: &Token) -> Problem {
    Problem::unauthorized(if token.expose().to_ascii_lowercase().starts_with("sha256:") {
        "That is a hash. Use the token itself, which was shown once when it was made."
    } else {
        "That token is not valid. It may be incomplete, expired or revoked."
    })
}
