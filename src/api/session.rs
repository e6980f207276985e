//! Signing in with a token, asking who one is, and signing out.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::HeaderValue;
use serde::{Deserialize, Serialize};

use utoipa::ToSchema;

use super::endpoints::{Done, RoleName};
use super::{JsonBody, Visit};
use crate::credential::{Token, TokenCookie, redact};
use crate::decision::{Caller, Snapshot, Subject, cookie_holder, cookies};
use crate::gate::audit::Actor;
use crate::gate::metrics::Outcome;
use crate::policy::Role;
use crate::reply::{Problem, with_cookie};
use crate::time;

/// Keeps the cookie under the 4096 bytes that browsers store.
const LONGEST_TOKEN_IN_COOKIE: usize = 2048;

#[derive(Serialize, ToSchema)]
pub struct Whoami {
    authenticated: bool,
    mode: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<RoleName>, inline)]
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

#[derive(Deserialize, ToSchema)]
pub struct TokenSignIn {
    token: String,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Me {
    /// Null for a visitor, and for a token, which is not a user.
    #[schema(inline)]
    user: Option<User>,
    setup_required: bool,
}

#[derive(Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct User {
    id: String,
    name: String,
    email: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    username: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    created_at: Option<String>,
}

pub struct SignedIn {
    pub caller: Caller,
    pub cookie: Option<HeaderValue>,
}

pub async fn whoami(visit: Visit) -> Json<Whoami> {
    Json(Whoami::new(&visit.snapshot, visit.caller.as_ref()))
}

pub async fn me(visit: Visit) -> Json<Me> {
    let user = visit.caller.as_ref().and_then(|caller| match &caller.subject {
        Subject::Account(account) => Some(User {
            id: account.id.clone(),
            name: account.username.clone(),
            username: Some(account.username.clone()),
            created_at: Some(time::format_time(account.created_at)),
            ..User::default()
        }),
        Subject::Sso(sso, _) => Some(User {
            id: sso.user.sub.clone(),
            name: sso.name.clone().unwrap_or_else(|| caller.known_as().to_owned()),
            email: sso.user.email.clone(),
            created_at: sso.member_since.map(time::format_time),
            ..User::default()
        }),
        Subject::Token(_) | Subject::Delegation(_) => None,
    });
    Json(Me { user, setup_required: visit.snapshot.needs_setup() })
}

pub async fn create(visit: Visit, body: Result<JsonBody<TokenSignIn>, Problem>) -> Result<Response, Problem> {
    if visit.snapshot.open {
        return Ok(with_cookie(None, whoami(visit).await));
    }
    let SignedIn { caller, cookie } = sign_in_with_token(&visit, &Token::pasted(&body?.0.token)).await?;
    Ok(with_cookie(cookie, Json(Whoami::new(&visit.snapshot, Some(&caller)))))
}

pub async fn delete(visit: Visit) -> Response {
    let signed_out = Whoami { authenticated: false, ..Whoami::new(&visit.snapshot, None) };
    sign_out(&visit, Json(signed_out)).await
}

pub async fn logout(visit: Visit) -> Response {
    sign_out(&visit, Json(Done::OK)).await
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
        gate.audit()
            .record_refusal(event, || (Actor::new(None, address), describe_failure(method, &problem)));
        problem
    };
    let attempt = gate.throttle().attempt(address);
    let attempt = attempt.map_err(|wait| {
        fail(
            "sign_in_throttled",
            Outcome::Throttled,
            Problem::too_many("Too many failed sign-ins from this address", wait),
        )
    })?;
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
    let Some(caller) = cookie_holder(&visit.snapshot, &visit.client(), time::now()) else { return Ok(()) };
    if let Some((session, _)) = caller.sso() {
        visit.snapshot.rechecks.end(session.id, time::now());
    }
    if visit.snapshot.has_state_directory() {
        let (id, session) = (caller.id(), caller.session.map(|session| session.id));
        let recorded = visit.change_state(move |document, _| {
            document.sign_out(id, session, time::now());
            Ok(())
        });
        recorded.await?;
    }
    visit.gate.audit().record(
        "sign_out",
        &Actor::new(Some(&caller), visit.client().address()),
        "cookie cleared",
    );
    Ok(())
}

/// The reason may quote what a provider or a query said.
fn describe_failure(method: &str, problem: &Problem) -> String {
    redact(&format!("{method}: {}", problem.message)).chars().take(400).collect()
}

fn wrong_token(token: &Token) -> Problem {
    Problem::unauthorized(if token.expose().to_ascii_lowercase().starts_with("sha256:") {
        "That is a hash. Use the token itself, which was shown once when it was made."
    } else {
        "That token is not valid. It may be incomplete, expired or revoked."
    })
}
