//! What signing in and out has in common, whatever the credential.

use axum::response::{IntoResponse, Response};

use super::RouteContext;
use crate::auth::{Authenticated, Caller, ClientInfo, Snapshot, authenticate_cookie, cookies};
use crate::credential::{Token, TokenCookie, redact};
use crate::response::{ApiError, with_cookie};
use crate::runtime::{Actor, SignInOutcome};
use crate::util::time;

/// Keeps the cookie under the 4096 bytes that browsers store.
const MAX_COOKIE_TOKEN_LEN: usize = 2048;

pub fn cookie_for(
    snapshot: &Snapshot,
    client: &ClientInfo<'_>,
    token: &Token,
) -> Result<Authenticated, ApiError> {
    let now = time::now();
    let entry = snapshot.live_token(&token.hash(), now).ok_or_else(|| wrong_token(snapshot, token))?;
    if token.expose().len() > MAX_COOKIE_TOKEN_LEN {
        return Err(ApiError::invalid(
            "A token of over 2048 bytes does not fit in a cookie; send it as a Bearer.",
        ));
    }

    let cookie = TokenCookie::new(token, now);
    let value = cookie.seal(&entry.hash, &snapshot.config.auth.session.secrets, now);
    Ok(Authenticated {
        caller: Caller::new(entry.clone(), Some(cookie.session)),
        cookie: cookies::set(client, &value),
    })
}

fn wrong_token(snapshot: &Snapshot, token: &Token) -> ApiError {
    if let Some(expired) = snapshot.token_by_hash(&token.hash()) {
        return ApiError::unauthorized(format!("That token, {:?}, has expired.", expired.label));
    }
    ApiError::unauthorized(if token.expose().to_ascii_lowercase().starts_with("sha256:") {
        "That is a hash. Use the token itself, which was shown once when it was made."
    } else {
        "That token is not valid. It may be incomplete, expired or revoked."
    })
}

/// Runs one check of a secret under the throttle, and records how it went.
pub async fn sign_in(
    ctx: &RouteContext,
    method: &str,
    check: impl Future<Output = Result<Authenticated, ApiError>>,
) -> Result<Authenticated, ApiError> {
    let (runtime, address) = (&ctx.runtime, ctx.client().address());
    let fail = |event: &'static str, outcome: SignInOutcome, problem: ApiError| {
        runtime.metrics().count_sign_in(outcome);
        runtime
            .audit()
            .record_limited(event, &Actor::new(None, address), || describe_failure(method, &problem));
        problem
    };
    let attempt = runtime.throttle().attempt(address);
    let attempt =
        attempt.map_err(|wait| ApiError::too_many("Too many failed sign-ins from this address", wait));
    let attempt = attempt.map_err(|problem| fail("sign_in_throttled", SignInOutcome::Throttled, problem))?;
    let checked = check.await.and_then(|mut signed_in| {
        if let Some(id) = signed_in.caller.token_id() {
            runtime.usage().touch(id, time::now());
        }
        signed_in.caller.restrict_to_ip(address)?;
        Ok(signed_in)
    });
    let signed_in = checked.map_err(|problem| fail("sign_in_failed", SignInOutcome::Failure, problem))?;
    attempt.succeeded();
    runtime.metrics().count_sign_in(SignInOutcome::Success);
    runtime.audit().record("sign_in", &Actor::new(Some(&signed_in.caller), address), method);
    Ok(signed_in)
}

/// Signs the browser out, and answers with `response` if that worked.
pub async fn sign_out(ctx: &RouteContext, response: impl IntoResponse) -> Response {
    let mut response = response.into_response();
    for method in ctx.login_methods() {
        response = match method.sign_out(ctx, response) {
            Ok(signing_out) => return signing_out.await,
            Err(response) => response,
        };
    }
    end_session(ctx, cookie_holder(ctx), response).await
}

/// Whose cookie the request has, even if a header decided who the caller is.
pub fn cookie_holder(ctx: &RouteContext) -> Option<Caller> {
    authenticate_cookie(&ctx.request_context()).ok().map(|found| found.caller)
}

/// Clears the cookie in any case. With state, `response` is given only once copies of the cookie are revoked too.
pub async fn end_session(ctx: &RouteContext, holder: Option<Caller>, response: Response) -> Response {
    let revoke = async {
        let Some(caller) = holder else { return Ok(response) };
        if ctx.snapshot.has_state() {
            let (id, session) = (caller.id(), caller.session.map(|session| session.id));
            let recorded = ctx.change_state(move |changes, latest| {
                changes.sign_out(&latest.state, id, session, time::now());
                Ok(())
            });
            recorded.await?;
        }
        ctx.runtime.audit().record(
            "sign_out",
            &Actor::new(Some(&caller), ctx.client().address()),
            "cookie cleared",
        );
        Ok::<_, ApiError>(response)
    };
    let result = revoke.await;
    with_cookie(cookies::clear(&ctx.client()), result)
}

/// The reason may quote what a provider or a query said.
fn describe_failure(method: &str, problem: &ApiError) -> String {
    redact(&format!("{method}: {}", problem.message)).chars().take(400).collect()
}
