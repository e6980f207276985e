//! An OIDC session: the contents of its cookie, when it is due for a recheck, and the in-memory cache of newer
//! revisions.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

use super::allowlist::UserAllowlist;
use super::claims::ClaimSource;
use super::settings::OidcConfig;
use crate::credential::SessionId;
use crate::state::{Fingerprint, User};
use crate::util::lock;

/// Once sealed and with the cookie's attributes, this much JSON stays under the browsers' limit of 4096 bytes.
const MAX_PAYLOAD_SIZE: usize = 2750;

const IDLE_TTL: u64 = 86_400;

/// All the data of an OIDC session. It is stored in the cookie, so the serialized field names must not change.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct OidcSession {
    pub user: User,
    pub name: Option<String>,
    pub member_since: Option<u64>,
    /// Set if groups were dropped to fit the cookie: the fingerprint of the allowlist by which the rest were chosen.
    pub groups_chosen_for: Option<Fingerprint>,
    pub refresh_token: Option<String>,
    /// When the provider last confirmed the user.
    pub checked_at: u64,
    /// Increases with each change, so that the newer of two copies can be identified.
    pub revision: u64,
    /// For signing out at the provider.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id_token: Option<String>,
    #[serde(default, rename = "email_heard")]
    pub email_origin: Option<ClaimOrigin>,
    #[serde(default, rename = "groups_heard")]
    pub groups_origin: Option<ClaimOrigin>,
}

/// Where and when the provider last gave a claim.
pub type ClaimOrigin = (ClaimSource, u64);

impl OidcSession {
    pub fn new(user: User, checked_at: u64) -> Self {
        Self { user, checked_at, ..Self::default() }
    }

    /// Drops data until the session fits in a cookie: first the ID token, then the groups with the lowest roles, and as
    /// a last resort the refresh token.
    pub fn shrink_to_fit(&mut self, allowlist: &UserAllowlist) {
        let length = |session: &Self| serde_json::to_vec(session).map_or(usize::MAX, |json| json.len());
        // With a refresh token a new ID token can be fetched, so the ID token is dropped earlier, to spare proxies'
        // header buffers.
        let max_size = if self.refresh_token.is_some() { MAX_PAYLOAD_SIZE * 2 / 3 } else { MAX_PAYLOAD_SIZE };
        if length(self) > max_size {
            self.id_token = None;
        }
        if length(self) <= MAX_PAYLOAD_SIZE {
            return;
        }
        self.groups_chosen_for = Some(allowlist.groups_fingerprint());
        self.user.groups.sort_by_cached_key(|group| std::cmp::Reverse(allowlist.role_for_group(group)));
        self.user.groups.truncate(MAX_PAYLOAD_SIZE / 16);
        while length(self) > MAX_PAYLOAD_SIZE && self.user.groups.len() > 1 {
            self.user.groups.pop();
        }
        if length(self) > MAX_PAYLOAD_SIZE {
            tracing::warn!(
                "the provider's refresh token is too long for a cookie, so this sign-in cannot be rechecked"
            );
            self.refresh_token = None;
        }
    }

    pub fn is_due(&self, max_age: u64, oidc: &OidcConfig, now: u64) -> bool {
        // A recheck is also what renews the cookie.
        let interval = oidc.recheck_interval.min(max_age.div_ceil(2));
        let lacks_groups = || {
            self.groups_chosen_for.as_ref().is_some_and(|then| *then != oidc.allowlist.groups_fingerprint())
        };
        self.refresh_token.is_some() && (now >= self.checked_at + interval || lacks_groups())
    }

    /// Whether the last check is recent enough. One missed recheck is tolerated, so that a short outage at the provider
    /// signs nobody out.
    pub fn is_fresh_enough(&self, oidc: &OidcConfig, now: u64) -> bool {
        let limit = self.refresh_token.as_ref().map(|_| 2 * oidc.recheck_interval);
        now <= self.checked_at + limit.unwrap_or(oidc.max_age_without_refresh)
    }
}

/// The latest revision of each session, for requests that still carry an older cookie.
///
/// Only a cache: without it, a request asks the provider again.
#[derive(Default)]
pub struct SessionCache(Mutex<CacheInner>);

#[derive(Default)]
struct CacheInner {
    sessions: HashMap<SessionId, CachedSession>,
    deleted_users: HashSet<String>,
}

#[derive(Default)]
struct CachedSession {
    refresh_lock: RefreshLock,
    latest: Option<Arc<OidcSession>>,
    has_ended: bool,
    touched_at: u64,
}

/// Held during a refresh, because a refresh token may be single-use. The value is the earliest time to retry after a
/// failure.
pub type RefreshLock = Arc<tokio::sync::Mutex<u64>>;

impl SessionCache {
    /// The newer of `known` and the cached revision. `None` if the session has ended.
    pub fn latest(&self, id: SessionId, known: &Arc<OidcSession>) -> Option<Arc<OidcSession>> {
        let cache = lock(&self.0);
        let entry = cache.sessions.get(&id);
        let is_deleted = !cache.deleted_users.is_empty() && cache.deleted_users.contains(&known.user.id());
        if is_deleted || entry.is_some_and(|entry| entry.has_ended) {
            return None;
        }
        let latest = entry.and_then(|entry| entry.latest.as_ref());
        Some(latest.filter(|latest| latest.revision >= known.revision).unwrap_or(known).clone())
    }

    pub fn refresh_lock(&self, id: SessionId, now: u64) -> RefreshLock {
        self.touch(id, now, |entry| entry.refresh_lock.clone())
    }

    pub fn revise(&self, id: SessionId, mut revised: OidcSession, now: u64) {
        revised.revision += 1;
        self.touch(id, now, |entry| entry.latest = Some(Arc::new(revised)));
    }

    pub fn end(&self, id: SessionId, now: u64) {
        self.touch(id, now, |entry| (entry.has_ended, entry.latest) = (true, None));
    }

    pub fn end_all_of(&self, user: &User) {
        lock(&self.0).deleted_users.insert(user.id());
    }

    pub fn prune(&self, now: u64) {
        lock(&self.0).sessions.retain(|_, entry| now < entry.touched_at + IDLE_TTL);
    }

    fn touch<T>(&self, id: SessionId, now: u64, change: impl FnOnce(&mut CachedSession) -> T) -> T {
        let mut cache = lock(&self.0);
        let entry = cache.sessions.entry(id).or_default();
        entry.touched_at = now;
        change(entry)
    }
}
