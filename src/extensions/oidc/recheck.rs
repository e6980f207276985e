//! Keeping a sign-in, and the grants that rest on it, in step with what the OpenID provider says.

use std::sync::Arc;

use super::claims::{ClaimSource, Claims};
use super::credential::open_cookie;
use super::exchange::TokenResponse;
use super::provider::{ErrorDescription, Oidc, OidcError, OidcResult, Provider};
use super::session::{ClaimOrigin, OidcSession, SessionCache};
use super::settings::OidcConfig;
use crate::auth::{RequestContext, Snapshot, keeps_authorization};
use crate::config::API_KEY;
use crate::credential::Session;
use crate::pipeline::{Filter, PreAuthFuture};
use crate::runtime::{Actor, Runtime};
use crate::state::{ChangeSet, Fingerprint, Grant, Grantor, RecordId, StateError, User};
use crate::util::time;
use crate::web::blocking;

pub const TOO_MANY_GROUPS: &str = "The provider left out the groups, as there are too many (group overage); have it send only those that are assigned to the application, or use app roles.";

const PAUSE_AFTER_FAILURE: u64 = 10;

impl Filter for Oidc {
    /// Asks the provider about the request's session, if that is due.
    fn before_auth(&self, runtime: &Runtime, ctx: &RequestContext<'_>) -> Option<PreAuthFuture> {
        let RequestContext { snapshot, client, now, .. } = *ctx;
        let (session, presented) = open_cookie(snapshot, &client, now)?;
        // If a header decides, the cookie plays no part.
        let has_own_authorization =
            || snapshot.config.services.iter().any(|service| keeps_authorization(ctx, service));
        if client.headers.has(API_KEY) || (client.headers.has("authorization") && !has_own_authorization()) {
            return None;
        }
        let (provider, max_age) = (self.provider(&snapshot.config)?, snapshot.config.auth.session.max_age);
        let recheck = Recheck { sessions: self.sessions.clone(), provider, session, presented, max_age };
        recheck.due()?;
        // In a task of its own, so that a browser that goes away cannot lose a refresh token that has just been rotated.
        let task = tokio::spawn(recheck.run(runtime.clone()));
        Some(Box::pin(async { drop(task.await) }))
    }
}

/// A session to ask the provider about.
struct Recheck {
    sessions: Arc<SessionCache>,
    provider: Arc<Provider>,
    session: Session,
    /// The version in the request's cookie.
    presented: Arc<OidcSession>,
    max_age: u64,
}

impl Recheck {
    /// The latest version of the session, if it is due for a recheck.
    fn due(&self) -> Option<Arc<OidcSession>> {
        let latest = self.sessions.latest(self.session.id, &self.presented)?;
        latest.is_due(self.max_age, &self.provider.config, time::now()).then_some(latest)
    }

    async fn run(self, runtime: Runtime) {
        let Self { sessions, provider, session, .. } = &self;
        let turn = sessions.turn(session.id, time::now());
        let mut not_before = turn.lock().await;
        // A parallel request may have done it meanwhile.
        let (Some(known), true) = (self.due(), time::now() >= *not_before) else { return };
        let actor = Actor { name: Some(known.user.sub.clone()), id: Some(known.user.id()), address: None };
        match refresh_session(sessions, provider, session, &known).await {
            Ok(user) => update_grants(&runtime, &user, true).await,
            Err(OidcError::GrantRefused(said)) => {
                sessions.end(session.id, time::now());
                runtime.audit().record(
                    "sign_out",
                    &actor,
                    &format!("the provider no longer vouches for this sign-in.{said}"),
                );
                // A refresh token that lay unused may just have run out, which says nothing about its user.
                if known.holds(&provider.config, time::now()) && !said.blames_expiry() {
                    update_grants(&runtime, &known.user, false).await;
                }
            }
            Err(error) => {
                *not_before = time::now() + PAUSE_AFTER_FAILURE.min(provider.config.recheck_interval);
                runtime.audit().record_limited("provider_failed", &actor, || error.to_string());
            }
        }
    }
}

/// Gives a user's OAuth grants their latest claims, or ends them if the provider no longer vouches for the user.
pub async fn update_grants(runtime: &Runtime, user: &User, is_vouched_for: bool) {
    let snapshot = runtime.snapshot();
    let Some(oidc) = OidcConfig::of(&snapshot.config) else { return };
    let (id, grantor) = (user.id(), Grantor::Sso { user: oidc.allowlist.essentials_of(user) });
    if snapshot
        .state
        .grants_by_owner
        .list_of(&id)
        .iter()
        .all(|grant| is_vouched_for && grant.grantor == grantor)
    {
        return;
    }
    let runtime = runtime.clone();
    let change = move |changes: &mut ChangeSet, latest: &Snapshot| -> Result<(), StateError> {
        for grant in latest.state.grants_by_owner.list_of(&id) {
            if is_vouched_for {
                changes.put(Grant { grantor: grantor.clone(), ..Grant::clone(grant) });
            } else {
                changes.remove(RecordId::Grant(grant.id.clone()));
            }
        }
        Ok(())
    };
    // A failure is logged.
    let _ = blocking(move || runtime.change_state(change)).await;
}

async fn refresh_session(
    sessions: &SessionCache,
    provider: &Provider,
    session: &Session,
    known: &OidcSession,
) -> OidcResult<User> {
    let TokenResponse { refresh_token, id_token, claims } =
        provider.refresh(known.refresh_token.as_deref().unwrap_or_default()).await?;
    let mut revised = known.clone();
    revised.refresh_token = refresh_token.or(revised.refresh_token);
    let result = match claims {
        Ok(Some(claims)) if claims.sub != known.user.sub => {
            return Err(OidcError::GrantRefused(ErrorDescription::default()));
        }
        Ok(claims) => {
            revised.id_token = id_token.or(revised.id_token);
            merge_claims(&mut revised, claims, &provider.config);
            Ok(())
        }
        Err(error) => Err(error),
    };
    revised.fit(&provider.config.allowlist);
    let user = revised.user.clone();
    sessions.revise(session.id, revised, time::now());
    result.map(|()| user)
}

pub fn new_session(
    config: &OidcConfig,
    claims: Claims,
    [refresh_token, id_token]: [Option<String>; 2],
) -> OidcSession {
    let user = User {
        issuer: config.issuer_fingerprint.clone(),
        sub: claims.sub.clone(),
        email: None,
        groups: Vec::new(),
    };
    let mut sso = OidcSession { refresh_token, id_token, ..OidcSession::new(user, time::now()) };
    merge_claims(&mut sso, Some(claims), config);
    sso.fit(&config.allowlist);
    sso
}

/// A refresh need bring neither an ID token nor userinfo. What only a silent one of them gave stays, for a while.
fn merge_claims(sso: &mut OidcSession, claims: Option<Claims>, config: &OidcConfig) {
    let (now, sub) = (time::now(), sso.user.sub.clone());
    let stays = |claim: &str, last: &mut Option<ClaimOrigin>, is_held: bool, source: Option<ClaimSource>| {
        // An older cookie does not say where its claims came from.
        let before = last.or(Some((ClaimSource::IdToken, sso.checked_at)).filter(|_| claims.is_none()));
        let is_silent =
            |then: ClaimSource| claims.as_ref().is_none_or(|claims| !claims.heard.contains(&then));
        let kept = before.filter(|&(then, at)| {
            source.is_none() && is_silent(then) && now <= at + config.max_age_without_refresh
        });
        if is_held && source.is_none() {
            let outcome = if kept.is_some() {
                "the last known stays, for max_age_without_refresh at most"
            } else {
                "it is gone"
            };
            tracing::warn!(sub, "the provider's refresh gave no {claim} claim; {outcome}");
        }
        *last = source.map(|source| (source, now)).or(kept);
        kept.is_some()
    };
    let (email_from, groups_from) =
        claims.as_ref().map(|claims| (claims.email_from, claims.groups_from)).unwrap_or_default();
    if !stays("email", &mut sso.email_heard, sso.user.email.is_some(), email_from) {
        sso.user.email = claims.as_ref().and_then(|claims| claims.email.clone());
    }
    if !stays(&config.groups_claim, &mut sso.groups_heard, !sso.user.groups.is_empty(), groups_from) {
        sso.user.groups =
            claims.iter().flat_map(|claims| &claims.groups).map(|group| Fingerprint::of(group)).collect();
    }
    if let Some(claims) = claims {
        if claims.has_too_many_groups {
            tracing::warn!(sub, "{TOO_MANY_GROUPS}");
        }
        (sso.name, sso.member_since) =
            (claims.name.or(sso.name.take()), claims.created_at.or(sso.member_since));
    }
    (sso.checked_at, sso.groups_chosen_for) = (now, None);
}
