//! Where the features' kinds of credential are registered. The decision comes here when it has found no token.

#[cfg(feature = "oauth")]
use super::oauth::credential as oauth;
use super::password::credential as password;
#[cfg(feature = "oidc")]
use super::sso::credential as sso;
use crate::credential::TokenHash;
use crate::decision::{Caller, Client, Identified, Presented, Refusal, Snapshot};
use crate::state::StoredKey;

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
    client: &Client<'_>,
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
pub fn from_proxy(snapshot: &Snapshot, client: &Client<'_>, now: u64) -> Option<Presented> {
    let found: Option<Presented> = None;
    #[cfg(feature = "oidc")]
    let found = found.or_else(|| snapshot.config.features.workloads.identify_by_header(client.headers, now));
    found
}

/// Whom one value of the cookie names. The decision checks its age, and whether it has signed out.
pub fn open_cookie(snapshot: &Snapshot, client: &Client<'_>, value: &[u8], now: u64) -> Option<Identified> {
    password::open_cookie(snapshot, client, value, now)
}

/// For a kind that makes those checks itself, or has its own grounds to refuse.
pub fn from_cookies(snapshot: &Snapshot, client: &Client<'_>, now: u64) -> Option<Presented> {
    let found: Option<Presented> = None;
    #[cfg(feature = "oidc")]
    let found = found.or_else(|| sso::identify(snapshot, client, now));
    found
}

/// What to say in place of `reason`.
pub fn better_reason(snapshot: &Snapshot, reason: Refusal) -> Option<Refusal> {
    password::setup_required(snapshot, reason)
}

/// Whom to sign out, given whose cookie counts just now.
pub fn signs_out(
    snapshot: &Snapshot,
    client: &Client<'_>,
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
pub fn has_admin_without(snapshot: &Snapshot, is_going: impl Fn(&StoredKey) -> bool, now: u64) -> bool {
    let staying = snapshot.stored.admin_keys.values().filter(|key| !is_going(key));
    let mut tokens = snapshot.config.tokens.set.iter().chain(staying.map(|key| &key.entry));
    let mut has_admin = tokens.any(|entry| entry.is_admin() && entry.is_live(now));
    has_admin |= password::account(snapshot).is_some();
    #[cfg(feature = "oidc")]
    let has_admin = has_admin || snapshot.oidc().is_some_and(|oidc| oidc.guests.include_an_admin());
    has_admin
}
