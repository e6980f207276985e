//! A user of the provider as the decision knows them, and their cookie.

use std::hash::{DefaultHasher, Hash};
use std::sync::Arc;

use http::HeaderValue;

use super::session::{OidcSession, SessionCache};
use super::settings::OidcConfig;
use crate::auth::{
    Audience, Authenticated, AuthnResult, Caller, ClientInfo, Credential, CustomDenial, DenyReason,
    Revalidated, Snapshot, cookies,
};
use crate::credential::{SealContext, Session};
use crate::policy::Permissions;

const SSO_COOKIE: SealContext = SealContext { prefix: "sso.", info: "tokengate oidc cookie v1" };

const UNLISTED: DenyReason = DenyReason::Other(&CustomDenial {
    code: "forbidden",
    message: "You are signed in, but not among the users that this gate lets in.",
    is_authenticated: true,
});

impl Snapshot {
    pub fn oidc(&self) -> Option<&OidcConfig> {
        self.config.features.sso.config()
    }

    pub(super) fn rechecks(&self) -> &SessionCache {
        &self.config.features.sso.rechecks
    }
}

/// A sign-in, with the rights that the config gives its user now.
pub struct OidcUser {
    pub sso: Arc<OidcSession>,
    permissions: Vec<Permissions>,
}

impl OidcUser {
    /// `None` unless the config lets them in.
    pub fn admit(snapshot: &Snapshot, sso: Arc<OidcSession>) -> Option<Arc<Self>> {
        let oidc = snapshot.oidc().filter(|oidc| oidc.issuer_fingerprint == sso.user.issuer)?;
        let permissions = oidc.allowlist.permissions_of(&sso.user);
        (!permissions.is_empty()).then(|| Arc::new(Self { sso, permissions }))
    }

    /// The caller's sign-in at the provider, if that is how they came in.
    pub fn of(caller: &Caller) -> Option<(Session, &Arc<OidcSession>)> {
        Some((caller.session?, &caller.downcast_ref::<Self>()?.sso))
    }
}

impl Credential for OidcUser {
    fn name(&self) -> &str {
        &self.sso.user.sub
    }

    fn id(&self) -> String {
        self.sso.user.id()
    }

    fn permissions(&self) -> &[Permissions] {
        &self.permissions
    }

    fn audience(&self) -> Option<&Audience> {
        None
    }

    fn is_expired_for_stream(&self, _: Option<&[u8]>, _: u64) -> bool {
        false
    }

    fn revalidate(&self, snapshot: &Snapshot, session: Option<&Session>, now: u64) -> Revalidated {
        Some(Self::admit(snapshot, current(snapshot, session?, &self.sso, now)?)?)
    }

    /// Entries for different services are counted separately.
    fn hash_limit_key(&self, limiting_entry: Option<&Permissions>, hasher: &mut DefaultHasher) {
        (self.id(), limiting_entry.map(|entry| &entry.services)).hash(hasher);
    }

    fn email(&self) -> Option<&str> {
        self.sso.user.email.as_deref()
    }
}

pub fn identify(snapshot: &Snapshot, client: &ClientInfo<'_>, now: u64) -> Option<AuthnResult> {
    let (session, presented) = open_cookie(snapshot, client, now)?;
    let current = current(snapshot, &session, &presented, now)?;
    let Some(user_) = OidcUser::admit(snapshot, current) else { return Some(Err(UNLISTED)) };
    let is_outdated = user_.sso.revision > presented.revision;
    let cookie =
        is_outdated.then(|| seal_cookie(snapshot, client, &user_.sso, session.renewed(now))).flatten();
    Some(Ok(Authenticated { caller: Caller::new(user_, Some(session)), cookie }))
}

/// Also signs out a user whose cookie does not count just now, but might again.
pub fn sign_out(
    snapshot: &Snapshot,
    client: &ClientInfo<'_>,
    holder: Option<Caller>,
    now: u64,
) -> Option<Caller> {
    let lapsed =
        |(session, sso)| Caller::new(Arc::new(OidcUser { sso, permissions: Vec::new() }), Some(session));
    let caller = holder.or_else(|| open_cookie(snapshot, client, now).map(lapsed))?;
    if let Some((session, _)) = OidcUser::of(&caller) {
        snapshot.rechecks().end(session.id, now);
    }
    Some(caller)
}

pub fn seal_cookie(
    snapshot: &Snapshot,
    client: &ClientInfo<'_>,
    sso: &OidcSession,
    session: Session,
) -> Option<HeaderValue> {
    let payload = zeroize::Zeroizing::new(serde_json::to_vec(sso).ok()?);
    cookies::set(client, &snapshot.secrets().seal_session(SSO_COOKIE, session, &payload)?)
}

/// The request's cookie, if it is genuine and has neither expired nor signed out. It may be overdue for a recheck.
pub fn open_cookie(
    snapshot: &Snapshot,
    client: &ClientInfo<'_>,
    now: u64,
) -> Option<(Session, Arc<OidcSession>)> {
    let settings = &snapshot.config.auth.session;
    let oidc = snapshot.oidc()?;
    cookies::values(client.headers, &settings.cookie_name).find_map(|value| {
        let (session, payload) = snapshot.secrets().open_session(SSO_COOKIE, value)?;
        let sso: OidcSession = serde_json::from_slice(&payload).ok()?;
        let is_live = session.is_live(settings.max_age, now)
            && !snapshot.state.is_signed_out(&session, || sso.user.id());
        (is_live && sso.user.issuer == oidc.issuer_fingerprint).then(|| (session, Arc::new(sso)))
    })
}

/// The latest version of a sign-in, if it still counts.
fn current(
    snapshot: &Snapshot,
    session: &Session,
    known: &Arc<OidcSession>,
    now: u64,
) -> Option<Arc<OidcSession>> {
    let oidc = snapshot.oidc()?;
    snapshot.rechecks().latest(session.id, known).filter(|latest| latest.holds(oidc, now))
}
