//! Where the features' kinds of credential are registered. The decision comes here when it has found no token.

#[cfg(feature = "oauth")]
use super::oauth::credential as oauth;
#[cfg(feature = "oidc")]
use super::oidc::credential as sso;
use super::password::credential as password;
use crate::auth::{Authenticated, AuthnResult, Caller, ClientInfo, DenyReason, Snapshot};
use crate::credential::TokenHash;
use crate::state::MintedToken;

/// Whether a Bearer is the gate's by its form, even if it is no good, and so is never the upstream's own.
pub fn could_be_bearer(snapshot: &Snapshot, token: &[u8]) -> bool {
    let could_be = false;
    #[cfg(feature = "oauth")]
    let could_be = could_be || token.starts_with(oauth::ACCESS_TOKEN.prefix.as_bytes());
    #[cfg(feature = "oidc")]
    let could_be = could_be || snapshot.config.features.workloads.are_named_by(token);
    could_be
}

pub fn open_bearer(
    snapshot: &Snapshot,
    client: &ClientInfo<'_>,
    (token, hash): (&[u8], &TokenHash),
    now: u64,
) -> Option<Caller> {
    let found: Option<Caller> = None;
    #[cfg(feature = "oidc")]
    let found =
        found.or_else(|| snapshot.config.features.workloads.open_bearer(client.headers, (token, hash), now));
    #[cfg(feature = "oauth")]
    let found = found.or_else(|| oauth::open(snapshot, client, token, now));
    found
}

/// Whom a proxy in front vouches for, in one of the features' carriers.
pub fn from_proxy(snapshot: &Snapshot, client: &ClientInfo<'_>, now: u64) -> Option<AuthnResult> {
    let found: Option<AuthnResult> = None;
    #[cfg(feature = "oidc")]
    let found = found.or_else(|| snapshot.config.features.workloads.identify_by_header(client.headers, now));
    found
}

/// Whom one value of the cookie names. The decision checks its age, and whether it has signed out.
pub fn open_cookie(
    snapshot: &Snapshot,
    client: &ClientInfo<'_>,
    value: &[u8],
    now: u64,
) -> Option<Authenticated> {
    password::open_cookie(snapshot, client, value, now)
}

/// For a kind that makes those checks itself, or has its own grounds to refuse.
pub fn from_cookies(snapshot: &Snapshot, client: &ClientInfo<'_>, now: u64) -> Option<AuthnResult> {
    let found: Option<AuthnResult> = None;
    #[cfg(feature = "oidc")]
    let found = found.or_else(|| sso::identify(snapshot, client, now));
    found
}

/// What to say in place of `reason`.
pub fn map_denial(snapshot: &Snapshot, reason: DenyReason) -> Option<DenyReason> {
    password::setup_required(snapshot, reason)
}

/// Whom to sign out, given whose cookie counts just now.
pub fn signs_out(
    snapshot: &Snapshot,
    client: &ClientInfo<'_>,
    holder: Option<Caller>,
    now: u64,
) -> Option<Caller> {
    #[cfg(feature = "oidc")]
    let holder = sso::sign_out(snapshot, client, holder, now);
    holder
}

/// At the start and after a reload.
pub fn announce(snapshot: &Snapshot) {
    password::announce(snapshot);
    #[cfg(feature = "oidc")]
    snapshot.config.features.workloads.start_fetching();
}

/// Whether somebody could still act as admin if the minted keys that `is_going` picks were gone.
pub fn has_admin_without(snapshot: &Snapshot, is_going: impl Fn(&MintedToken) -> bool, now: u64) -> bool {
    let staying = snapshot.state.admin_keys.values().filter(|key| !is_going(key));
    let mut tokens = snapshot.config.tokens.set.iter().chain(staying.map(|key| &key.entry));
    let mut has_admin = tokens.any(|entry| entry.permissions.is_admin() && entry.is_live(now));
    has_admin |= password::account(snapshot).is_some();
    #[cfg(feature = "oidc")]
    let has_admin = has_admin || snapshot.oidc().is_some_and(|oidc| oidc.allowlist.includes_admin());
    has_admin
}
