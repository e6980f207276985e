//! Keeping a sign-in, and the grants that rest on it, in step with what the OpenID provider says.

use std::sync::Arc;

use tokio::task::JoinHandle;

use super::claims::Claims;
use super::credential::open_cookie;
use super::exchange::Vouched;
use super::provider::{Answer, OidcError, Provider};
use super::session::SsoSession;
use super::settings::OidcConfig;
use crate::config::Service;
use crate::credential::Session;
use crate::decision::{API_KEY, Client, Peer, Snapshot, authorization_is_foreign};
use crate::gate::{Actor, Gate};
use crate::message::Headers;
use crate::site::blocking;
use crate::state::{Document, Fingerprint, Grant, Grantor, StateError, User};
use crate::time;

const PAUSE_AFTER_FAILURE: u64 = 10;

/// Asks the provider about the request's sign-in, if that is due.
///
/// In a task of its own: a browser that goes away must not lose a refresh token that has just been rotated.
pub fn start(gate: &Gate, snapshot: &Arc<Snapshot>, headers: &Headers, peer: Peer) -> Option<JoinHandle<()>> {
    let provider = snapshot.config.features.sso.provider.as_ref()?;
    let client = Client { config: &snapshot.config, headers, peer };
    let is_foreign = |service: &Service| authorization_is_foreign(snapshot, service, headers);
    // If a header decides, the cookie plays no part.
    let (session, presented) = open_cookie(snapshot, &client, time::now()).filter(|_| {
        !headers.has(API_KEY)
            && (!headers.has("authorization") || snapshot.config.services.iter().any(is_foreign))
    })?;
    due(snapshot, provider, &session, &presented)?;
    let (gate, snapshot, provider) = (gate.clone(), snapshot.clone(), provider.clone());
    Some(tokio::spawn(async move {
        let turn = snapshot.rechecks().turn(session.id, time::now());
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
                snapshot.rechecks().end(session.id, time::now());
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

/// Gives a user's OAuth grants their latest claims, or ends them if the provider no longer vouches for the user.
pub async fn update_grants(gate: &Gate, user: &User, is_vouched_for: bool) {
    let snapshot = gate.snapshot();
    let Some(oidc) = snapshot.oidc() else { return };
    let (id, latest) = (user.id(), Grantor::Sso { user: oidc.guests.essentials_of(user) });
    let is_outdated =
        |grant: &Grant| grant.grantor.is_user(&id) && (!is_vouched_for || grant.grantor != latest);
    if !snapshot.stored.document.grants.iter().any(is_outdated) {
        return;
    }
    let gate = gate.clone();
    let change = move |document: &mut Document, _: &Snapshot| -> Result<(), StateError> {
        document.grants.retain(|grant| is_vouched_for || !grant.grantor.is_user(&id));
        let theirs = document.grants.iter_mut().filter(|grant| grant.grantor.is_user(&id));
        theirs.for_each(|grant| grant.grantor = latest.clone());
        Ok(())
    };
    // A failure is logged.
    let _ = blocking(move || gate.change_state(change)).await;
}

fn due(
    snapshot: &Snapshot,
    provider: &Provider,
    session: &Session,
    presented: &Arc<SsoSession>,
) -> Option<Arc<SsoSession>> {
    snapshot
        .rechecks()
        .latest(session.id, presented)
        .filter(|latest| latest.is_due(snapshot.config.auth.session.max_age, &provider.config, time::now()))
}

async fn recheck(
    snapshot: &Snapshot,
    provider: &Provider,
    session: &Session,
    known: &SsoSession,
) -> Answer<User> {
    let Vouched { refresh_token, claims } =
        provider.refresh(known.refresh_token.as_deref().unwrap_or_default()).await?;
    let kept =
        SsoSession { refresh_token: refresh_token.or_else(|| known.refresh_token.clone()), ..known.clone() };
    let (mut revised, result) = match claims {
        Ok(Some(claims)) if claims.sub != known.user.sub => return Err(OidcError::GrantRefused),
        Ok(Some(claims)) => {
            let fresh = new_session(&provider.config, claims, kept.refresh_token);
            (SsoSession { revision: kept.revision, ..fresh }, Ok(()))
        }
        Ok(None) => (SsoSession { checked_at: time::now(), groups_chosen_for: None, ..kept }, Ok(())),
        Err(error) => (kept, Err(error)),
    };
    revised.fit(&provider.config.guests);
    let user = revised.user.clone();
    snapshot.rechecks().revise(session.id, revised, time::now());
    result.map(|()| user)
}

pub fn new_session(config: &OidcConfig, claims: Claims, refresh_token: Option<String>) -> SsoSession {
    let groups = claims.groups.iter().map(|group| Fingerprint::of(group)).collect();
    let user =
        User { issuer: config.issuer_fingerprint.clone(), sub: claims.sub, email: claims.email, groups };
    let (name, member_since) = (claims.name, claims.created_at);
    let mut sso = SsoSession { name, member_since, refresh_token, ..SsoSession::new(user, time::now()) };
    sso.fit(&config.guests);
    sso
}
