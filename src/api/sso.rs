//! Signing in through an OpenID provider, and asking it again later.

use std::sync::Arc;

use axum::response::Response;
use http::{HeaderValue, StatusCode, Uri};
use serde::{Deserialize, Serialize};
use tokio::task::JoinHandle;

use super::redirect::safe_next;
use super::session::{SignedIn, sign_in};
use super::{Problem, Visit, redirect_to, with_cookie};
use crate::config::OidcConfig;
use crate::credential::{Purpose, Session, TokenHash};
use crate::gate::audit::Actor;
use crate::gate::sso::{self, SsoSession};
use crate::gate::{Caller, Client, Gate, Peer, Route, Snapshot, Subject, cookies, has_header_token};
use crate::headers::Headers;
use crate::oidc::{Claims, Flow, OidcError, Provider, Vouched};
use crate::policy::{Fingerprint, User};
use crate::state::{Document, Grant, Grantor, StateError};
use crate::time;

const FLOW_LIFETIME: u64 = 15 * 60;
const LONGEST_NEXT: usize = 2300;
const PAUSE_AFTER_FAILURE: u64 = 10;

/// A sign-in under way. Each has a cookie of its own, so that several tabs can sign in at once.
#[derive(Serialize, Deserialize)]
pub struct Pending {
    flow: Flow,
    pub next: String,
}

pub async fn begin(visit: &Visit) -> Result<Response, Problem> {
    let provider = provider(visit)?;
    let (url, flow) = provider.begin(redirect_uri(visit, &provider.config)).await.inspect_err(|error| {
        visit.gate.audit().record_refusal("provider_failed", || (visit.actor(), error.to_string()));
    })?;
    let config = &visit.snapshot.config;
    let next =
        Some(safe_next(config, visit.query("next").as_deref())).filter(|next| next.len() <= LONGEST_NEXT);
    let pending = Pending { flow, next: next.unwrap_or_else(|| safe_next(config, None)) };
    let sealed = visit
        .snapshot
        .secrets()
        .seal_json(Purpose::SsoFlow, &pending, time::now())
        .ok_or_else(Problem::internal)?;
    Ok(with_cookie(pending.cookie(visit, &sealed, FLOW_LIFETIME), redirect_to(StatusCode::FOUND, &url)))
}

impl Pending {
    /// The one that this browser began and the callback's `state` names.
    pub fn find(visit: &Visit) -> Result<Self, Problem> {
        let state = visit.query("state").unwrap_or_default();
        let name = flow_cookie_name(visit, &state);
        let open = |value| {
            visit.snapshot.secrets().open_json::<Self>(Purpose::SsoFlow, value, FLOW_LIFETIME, time::now())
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

    pub async fn finish(self, visit: &Visit) -> Result<SignedIn, Problem> {
        let provider = provider(visit)?;
        sign_in(visit, "oidc", async {
            let Vouched { refresh_token, claims } =
                provider.finish(self.flow, code_from(visit, &provider.config)?).await?;
            let claims = claims?.ok_or_else(Problem::internal)?;
            let sso = new_session(&provider.config, claims, refresh_token);
            update_grants(&visit.gate, &sso.user, true).await;
            let role = sso::role_of(&visit.snapshot, &sso.user).ok_or_else(|| not_listed(&sso.user))?;
            let session = Session::begin(time::now());
            let cookie = sso.cookie(&visit.snapshot, &visit.client(), session);
            Ok(SignedIn {
                caller: Caller { subject: Subject::Sso(Arc::new(sso), role), session: Some(session) },
                cookie,
            })
        })
        .await
    }

    /// Always `Lax`, as the browser comes back from another site; and for the callback's path alone.
    fn cookie(&self, visit: &Visit, value: &str, max_age: u64) -> Option<HeaderValue> {
        let (name, callback) =
            (flow_cookie_name(visit, &self.flow.state), self.flow.redirect_uri.parse::<Uri>().ok()?);
        let secure = if visit.client().is_https() { "; Secure" } else { "" };
        HeaderValue::try_from(format!(
            "{name}={value}; Path={}; Max-Age={max_age}; HttpOnly; SameSite=Lax{secure}",
            callback.path()
        ))
        .ok()
    }
}

/// Where to go after signing out here, if the caller came through the provider.
pub async fn logout_url(visit: &Visit) -> Option<String> {
    visit.caller.as_ref()?.sso()?;
    let provider = provider(visit).ok()?;
    let callback = redirect_uri(visit, &provider.config);
    provider
        .logout_url(format!("{}{}", callback.strip_suffix(Route::Callback.path())?, Route::Logout.path()))
        .await
}

/// Asks the provider about the request's sign-in, if that is due.
///
/// In a task of its own: a browser that goes away must not lose a refresh token that has just been rotated.
pub fn start_recheck(
    gate: &Gate,
    snapshot: &Arc<Snapshot>,
    headers: &Headers,
    peer: Peer,
) -> Option<JoinHandle<()>> {
    let provider = snapshot.provider.as_ref()?;
    let client = Client { config: &snapshot.config, headers, peer };
    let (session, presented) =
        sso::open_cookie(snapshot, &client, time::now()).filter(|_| !has_header_token(snapshot, headers))?;
    due(snapshot, provider, &session, &presented)?;
    let (gate, snapshot, provider) = (gate.clone(), snapshot.clone(), provider.clone());
    Some(tokio::spawn(async move {
        let turn = snapshot.rechecks.turn(session.id, time::now());
        let mut not_before = turn.lock().await;
        // A parallel request may have done it meanwhile.
        let Some(known) =
            due(&snapshot, &provider, &session, &presented).filter(|_| time::now() >= *not_before)
        else {
            return;
        };
        let actor = Actor { name: Some(known.user.sub.clone()), id: Some(known.user.id()), address: None };
        match recheck(&snapshot, &provider, &session, &known).await {
            Ok(user) => update_grants(&gate, &user, true).await,
            Err(OidcError::GrantRefused) => {
                snapshot.rechecks.end(session.id, time::now());
                gate.audit().record("sign_out", &actor, "the provider no longer vouches for this sign-in");
                update_grants(&gate, &known.user, false).await;
            }
            Err(error) => {
                *not_before = time::now() + PAUSE_AFTER_FAILURE.min(provider.config.recheck_interval);
                gate.audit().record_refusal("provider_failed", || (actor, error.to_string()));
            }
        }
    }))
}

pub fn provider(visit: &Visit) -> Result<&Provider, Problem> {
    visit.snapshot.provider.as_deref().ok_or_else(Problem::internal)
}

impl From<OidcError> for Problem {
    fn from(error: OidcError) -> Self {
        match error {
            OidcError::GrantRefused | OidcError::BadIdToken(_) => Self::unauthorized(error.to_string()),
            OidcError::Timeout => {
                Self::new(StatusCode::GATEWAY_TIMEOUT, "gateway_timeout", error.to_string())
            }
            OidcError::Unreachable(_) | OidcError::Misconfigured(_) => {
                Self::new(StatusCode::BAD_GATEWAY, "bad_gateway", error.to_string())
            }
        }
    }
}

/// Gives a user's OAuth grants their latest claims, or ends them if the provider no longer vouches for the user.
async fn update_grants(gate: &Gate, user: &User, is_vouched_for: bool) {
    let snapshot = gate.snapshot();
    let Some(oidc) = &snapshot.config.auth.oidc else { return };
    let (id, latest) = (user.id(), Grantor::Sso { user: oidc.guests.essentials_of(user) });
    let is_outdated =
        |grant: &Grant| grant.grantor.is_user(&id) && (!is_vouched_for || grant.grantor != latest);
    if !snapshot.stored.document.grants.iter().any(is_outdated) {
        return;
    }
    let gate = gate.clone();
    let change = move |document: &mut Document, _: &Snapshot| -> Result<(), StateError> {
        document.grants.retain(|grant| is_vouched_for || !grant.grantor.is_user(&id));
        document
            .grants
            .iter_mut()
            .filter(|grant| grant.grantor.is_user(&id))
            .for_each(|grant| grant.grantor = latest.clone());
        Ok(())
    };
    // A failure is logged.
    let _ = super::blocking(move || gate.change_state(change)).await;
}

fn due(
    snapshot: &Snapshot,
    provider: &Provider,
    session: &Session,
    presented: &Arc<SsoSession>,
) -> Option<Arc<SsoSession>> {
    snapshot
        .rechecks
        .latest(session.id, presented)
        .filter(|latest| latest.is_due(&snapshot.config, &provider.config, time::now()))
}

async fn recheck(
    snapshot: &Snapshot,
    provider: &Provider,
    session: &Session,
    known: &SsoSession,
) -> Result<User, OidcError> {
    let Vouched { refresh_token, claims } =
        provider.refresh(known.refresh_token.as_deref().unwrap_or_default()).await?;
    let kept =
        SsoSession { refresh_token: refresh_token.or_else(|| known.refresh_token.clone()), ..known.clone() };
    let (mut revised, result) = match claims {
        Ok(Some(claims)) if claims.sub != known.user.sub => return Err(OidcError::GrantRefused),
        Ok(Some(claims)) => (
            SsoSession {
                revision: kept.revision,
                ..new_session(&provider.config, claims, kept.refresh_token)
            },
            Ok(()),
        ),
        Ok(None) => (SsoSession { checked_at: time::now(), groups_chosen_for: None, ..kept }, Ok(())),
        Err(error) => (kept, Err(error)),
    };
    revised.fit(&provider.config.guests);
    let user = revised.user.clone();
    snapshot.rechecks.revise(session.id, revised, time::now());
    result.map(|()| user)
}

fn new_session(config: &OidcConfig, claims: Claims, refresh_token: Option<String>) -> SsoSession {
    let groups = claims.groups.iter().map(|group| Fingerprint::of(group)).collect();
    let user =
        User { issuer: config.issuer_fingerprint.clone(), sub: claims.sub, email: claims.email, groups };
    let (name, member_since) = (claims.name, claims.created_at);
    let mut sso = SsoSession { name, member_since, refresh_token, ..SsoSession::new(user, time::now()) };
    sso.fit(&config.guests);
    sso
}

fn code_from(visit: &Visit, config: &OidcConfig) -> Result<String, Problem> {
    if let Some(issuer) = visit.query("iss").filter(|issuer| *issuer != config.issuer) {
        return Err(Problem::invalid(format!(
            "The answer comes from the issuer \"{issuer}\", but the config says \"{}\".",
            config.issuer
        )));
    }
    match (visit.query("error"), visit.query("code")) {
        (None, Some(code)) => Ok(code),
        (Some(error), _) if error == "access_denied" => {
            Err(Problem::forbidden("The sign-in was cancelled, or the provider denied it."))
        }
        (error, _) => Err(Problem::invalid(format!(
            "The provider sent no code: {} {}",
            error.unwrap_or_default(),
            visit.query("error_description").unwrap_or_default()
        ))),
    }
}

fn not_listed(user: &User) -> Problem {
    let email = user
        .email
        .as_ref()
        .map_or("you have no verified email".to_owned(), |email| format!("your email is {email}"));
    Problem::forbidden(format!(
        "You are not among the users that this gate lets in. Tell its operator that your sub is {} and {email}.",
        user.sub
    ))
}

fn redirect_uri(visit: &Visit, config: &OidcConfig) -> String {
    config
        .redirect_uri
        .clone()
        .unwrap_or_else(|| format!("{}{}", visit.origin(), visit.link(Route::Callback)))
}

fn flow_cookie_name(visit: &Visit, state: &str) -> String {
    // A `__Host-` cookie could not be limited to the callback's path.
    let base = visit.snapshot.config.auth.session.cookie_name.trim_start_matches("__Host-");
    format!("{base}_flow_{}", TokenHash::of(state.as_bytes()).id())
}
