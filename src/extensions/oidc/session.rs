//! A sign-in at an OpenID provider: what its cookie holds, and how long it counts.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

use super::allowlist::UserAllowlist;
use super::claims::ClaimSource;
use super::settings::OidcConfig;
use crate::credential::SessionId;
use crate::state::{Fingerprint, User};
use crate::util::lock;

/// Sealed and with its attributes, this much JSON stays under the 4096 bytes that browsers keep.
const MAX_PAYLOAD_SIZE: usize = 2750;

const FORGET_AFTER: u64 = 86_400;

/// The whole of a sign-in. It lives in the cookie.
#[derive(Clone, Serialize, Deserialize)]
pub struct OidcSession {
    pub user: User,
    pub name: Option<String>,
    pub member_since: Option<u64>,
    /// Set if groups had to be left out: which entries of the config the rest were chosen for.
    pub groups_chosen_for: Option<Fingerprint>,
    pub refresh_token: Option<String>,
    /// When the provider last vouched for the user.
    pub checked_at: u64,
    /// Counts up, so that of two versions the later is known.
    pub revision: u64,
    /// For signing out at the provider.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id_token: Option<String>,
    #[serde(default)]
    pub email_heard: Option<ClaimOrigin>,
    #[serde(default)]
    pub groups_heard: Option<ClaimOrigin>,
}

/// Where and when the provider last gave a claim.
pub type ClaimOrigin = (ClaimSource, u64);

impl OidcSession {
    pub fn new(user: User, checked_at: u64) -> Self {
        let (name, member_since, groups_chosen_for, refresh_token, id_token, email_heard, groups_heard) =
            Default::default();
        Self {
            user,
            name,
            member_since,
            groups_chosen_for,
            refresh_token,
            checked_at,
            revision: 0,
            id_token,
            email_heard,
            groups_heard,
        }
    }

    /// Leaves out what does not fit in a cookie: first the ID token, then the groups that matter least, at worst the refresh token.
    pub fn fit(&mut self, allowlist: &UserAllowlist) {
        let length = |session: &Self| serde_json::to_vec(session).map_or(usize::MAX, |json| json.len());
        // A refresh can bring another ID token, so there it is not worth a cookie that proxies' buffers hardly hold.
        if length(self)
            > if self.refresh_token.is_some() { MAX_PAYLOAD_SIZE * 2 / 3 } else { MAX_PAYLOAD_SIZE }
        {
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

    /// One missed recheck is forgiven, so that a short outage at the provider signs nobody out.
    pub fn holds(&self, oidc: &OidcConfig, now: u64) -> bool {
        let limit = self.refresh_token.as_ref().map(|_| 2 * oidc.recheck_interval);
        now <= self.checked_at + limit.unwrap_or(oidc.max_age_without_refresh)
    }
}

/// What this process has heard from the provider lately, for requests that still carry an older cookie.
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
    turn: RefreshLock,
    latest: Option<Arc<OidcSession>>,
    has_ended: bool,
    touched_at: u64,
}

/// Held while asking the provider, since a refresh token may work only once. Holds the time before which not to
/// ask again after a failure.
pub type RefreshLock = Arc<tokio::sync::Mutex<u64>>;

impl SessionCache {
    /// `None` if the sign-in has ended.
    pub fn latest(&self, id: SessionId, known: &Arc<OidcSession>) -> Option<Arc<OidcSession>> {
        let heard = lock(&self.0);
        let entry = heard.sessions.get(&id);
        let is_deleted = !heard.deleted_users.is_empty() && heard.deleted_users.contains(&known.user.id());
        if is_deleted || entry.is_some_and(|entry| entry.has_ended) {
            return None;
        }
        let latest = entry.and_then(|entry| entry.latest.as_ref());
        Some(latest.filter(|latest| latest.revision >= known.revision).unwrap_or(known).clone())
    }

    pub fn turn(&self, id: SessionId, now: u64) -> RefreshLock {
        self.touch(id, now, |entry| entry.turn.clone())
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
        lock(&self.0).sessions.retain(|_, entry| now < entry.touched_at + FORGET_AFTER);
    }

    fn touch<T>(&self, id: SessionId, now: u64, change: impl FnOnce(&mut CachedSession) -> T) -> T {
        let mut heard = lock(&self.0);
        let entry = heard.sessions.entry(id).or_default();
        entry.touched_at = now;
        change(entry)
    }
}
