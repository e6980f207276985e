//! Signing in through an OpenID provider.

use std::sync::Arc;

use axum::response::Response;
use http::{HeaderValue, StatusCode, Uri};
use serde::{Deserialize, Serialize};

use super::credential::{Guest, seal_cookie};
use super::exchange::{Flow, OFFLINE_ACCESS, Vouched};
use super::provider::{Explanation, OidcError, Provider};
use super::recheck::{TOO_MANY_GROUPS, new_session, update_grants};
use super::settings::OidcConfig;
use crate::credential::{Purpose, Session, TokenHash};
use crate::decision::{Caller, Identified, cookies};
use crate::features::jwt::quote;
use crate::reply::{Problem, redirect_to, safe_next, with_cookie};
use crate::site::{Visit, sign_in};
use crate::state::User;
use crate::time;

pub const CALLBACK: &str = "/callback";

const FLOW_COOKIE: Purpose = Purpose { prefix: "flow.", info: "tokengate oidc flow v1" };
const FLOW_LIFETIME: u64 = 15 * 60;
const LONGEST_NEXT: usize = 2300;

/// A sign-in under way. Each has a cookie of its own, so that several tabs can sign in at once.
#[derive(Serialize, Deserialize)]
pub struct Pending {
    flow: Flow,
    pub next: String,
}

pub async fn begin(visit: &Visit) -> Result<Response, Problem> {
    let provider = provider(visit)?;
    let (url, flow) = provider.begin(redirect_uri(visit, &provider.config)).await.inspect_err(|error| {
        visit.gate.audit().record_refusal("provider_failed", &visit.actor(), || error.to_string());
    })?;
    let config = &visit.snapshot.config;
    let next = Some(safe_next(config, visit.next().as_deref())).filter(|next| next.len() <= LONGEST_NEXT);
    let pending = Pending { flow, next: next.unwrap_or_else(|| safe_next(config, None)) };
    let sealed = visit.seal(FLOW_COOKIE, &pending)?;
    Ok(with_cookie(pending.cookie(visit, &sealed, FLOW_LIFETIME), redirect_to(StatusCode::FOUND, &url)))
}

impl Pending {
    /// The one that this browser began and the callback's `state` names.
    pub fn find(visit: &Visit) -> Result<Self, Problem> {
        let state = visit.query("state").unwrap_or_default();
        let name = flow_cookie_name(visit, &state);
        let open = |value| {
            visit.snapshot.secrets().open_json::<Self>(FLOW_COOKIE, value, FLOW_LIFETIME, time::now())
        };
        let found = cookies::values(&visit.headers, &name)
            .filter_map(open)
            .find(|pending| pending.flow.state == state);
        found.ok_or_else(|| {
            Problem::invalid(format!(
                "This browser has no sign-in under way with that state. It may be finished already, be older than 15 minutes, \
                 or have begun at an address other than {}.",
                visit.origin()
            ))
        })
    }

    pub fn clearing_cookie(&self, visit: &Visit) -> Option<HeaderValue> {
        self.cookie(visit, "", 0)
    }

    pub async fn finish(self, visit: &Visit) -> Result<Identified, Problem> {
        let provider = provider(visit)?;
        sign_in(visit, "oidc", async {
            let Vouched { refresh_token, id_token, claims } =
                provider.finish(self.flow, code_from(visit, &provider.config)?).await?;
            let claims = claims?.ok_or_else(Problem::internal)?;
            let has_too_many_groups = claims.has_too_many_groups;
            if refresh_token.is_none() && provider.config.prompt.is_none() && provider.config.scopes.iter().any(|scope| scope == OFFLINE_ACCESS) {
                tracing::info!("the provider gave no refresh token, so this sign-in cannot be rechecked; some need auth.oidc.prompt set to consent");
            }
            let sso = Arc::new(new_session(&provider.config, claims, [refresh_token, id_token]));
            update_grants(&visit.gate, &sso.user, true).await;
            let guest = Guest::admit(&visit.snapshot, sso.clone()).ok_or_else(|| not_listed(&sso.user, has_too_many_groups))?;
            let session = Session::begin(time::now());
            let cookie = seal_cookie(&visit.snapshot, &visit.client(), &sso, session);
            Ok(Identified { caller: Caller::new(guest, Some(session)), cookie })
        })
        .await
    }

    /// Always `Lax`, as the browser comes back from another site; and for the callback's path alone.
    fn cookie(&self, visit: &Visit, value: &str, max_age: u64) -> Option<HeaderValue> {
        let (name, callback) =
            (flow_cookie_name(visit, &self.flow.state), self.flow.redirect_uri.parse::<Uri>().ok()?);
        let secure = if visit.client().is_https() { "; Secure" } else { "" };
        let path = callback.path();
        format!("{name}={value}; Path={path}; Max-Age={max_age}; HttpOnly; SameSite=Lax{secure}").parse().ok()
    }
}

pub fn provider(visit: &Visit) -> Result<&Provider, Problem> {
    visit.snapshot.config.features.sso.provider.as_deref().ok_or_else(Problem::internal)
}

impl From<OidcError> for Problem {
    fn from(error: OidcError) -> Self {
        match error {
            OidcError::GrantRefused(_) | OidcError::BadIdToken(_) => Self::unauthorized(error.to_string()),
            OidcError::Timeout => Self::new(504, "gateway_timeout", error.to_string()),
            OidcError::Unreachable(_) | OidcError::Misconfigured(_) => {
                Self::new(502, "bad_gateway", error.to_string())
            }
        }
    }
}

fn code_from(visit: &Visit, config: &OidcConfig) -> Result<String, Problem> {
    if let Some(issuer) = visit.query("iss").filter(|issuer| *issuer != config.issuer) {
        return Err(Problem::invalid(format!(
            "The answer comes from the issuer \"{issuer}\", but the config says \"{}\".",
            config.issuer
        )));
    }
    let said = Explanation(visit.query("error_description").unwrap_or_default());
    match (visit.query("error"), visit.query("code")) {
        (None, Some(code)) => Ok(code),
        (Some(error), _) if error == "access_denied" => {
            Err(Problem::forbidden(format!("The sign-in was cancelled, or the provider denied it.{said}")))
        }
        (error, _) => Err(Problem::invalid(format!(
            "The provider sent no code, and the error is {}.{said}",
            quote(&error.into())
        ))),
    }
}

fn not_listed(user: &User, has_too_many_groups: bool) -> Problem {
    let email = user.email.as_ref();
    let email =
        email.map_or("you have no verified email".to_owned(), |email| format!("your email is {email}"));
    let groups = if has_too_many_groups { format!(" {TOO_MANY_GROUPS}") } else { String::new() };
    Problem::forbidden(format!(
        "You are not among the users that this gate lets in. Tell its operator that your sub is {} and {email}.{groups}",
        user.sub
    ))
}

pub fn redirect_uri(visit: &Visit, config: &OidcConfig) -> String {
    config.redirect_uri.clone().unwrap_or_else(|| format!("{}{}", visit.origin(), visit.link(CALLBACK)))
}

fn flow_cookie_name(visit: &Visit, state: &str) -> String {
    // A `__Host-` cookie could not be limited to the callback's path.
    let base = visit.snapshot.config.auth.session.cookie_name.trim_start_matches("__Host-");
    format!("{base}_flow_{}", TokenHash::of(state.as_bytes()).id())
}
