//! `state.json`, field for field. Its format is in `docs/state.md`.
//!
//! Unknown fields are refused rather than skipped, since writing the file back would lose them.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use super::grants::{Grant, SpentCode};
use crate::credential::{CLOCK_SKEW, SessionId, random_bytes};
use crate::policy::{Limits, Role, Scope};

/// The latest that can be read. See [`Document::least_version`].
pub const VERSION: u64 = 2;

/// Beyond this many, one record that ends all of a caller's cookies takes their place.
const MOST_SIGN_OUTS_EACH: usize = 1000;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Document {
    pub version: u64,
    /// Seals what holds no token, unless the config names a secret.
    pub secret: String,
    pub keys: Vec<KeyRecord>,
    pub account: Option<Account>,
    pub signed_out: Vec<SignOut>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub grants: Vec<Grant>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub spent_codes: Vec<SpentCode>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyRecord {
    pub hash: String,
    pub name: String,
    pub prefix: String,
    pub role: Role,
    pub paths: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub services: Option<Scope>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tools: Option<Scope>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub in_url: bool,
    #[serde(default, skip_serializing_if = "Limits::are_none")]
    pub limits: Limits,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub networks: Option<Vec<String>>,
    pub created_at: u64,
    pub expires_at: Option<u64>,
    pub last_used_at: Option<u64>,
    /// The id of the caller who minted it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub created_by: Option<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Account {
    pub id: String,
    pub username: String,
    /// Argon2id, as a PHC string.
    pub password_hash: String,
    /// Every cookie of the account holds this, so a new one ends them all.
    pub generation: String,
    pub created_at: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SignOut {
    /// The caller's id.
    pub caller: String,
    /// In hex. If absent, every cookie that the caller got up to `at`.
    pub session: Option<String>,
    pub at: u64,
}

impl Document {
    pub fn fresh() -> Self {
        Self { version: 1, secret: URL_SAFE_NO_PAD.encode(random_bytes::<32>()), ..Self::default() }
    }

    /// The oldest format that holds all of it, so that an older gate can share the file for as long as possible.
    pub fn least_version(&self) -> u64 {
        let is_newer = self.keys.iter().any(|key| {
            key.services.is_some()
                || key.tools.is_some()
                || key.in_url
                || !key.limits.are_none()
                || key.networks.is_some()
        }) || self.grants.iter().any(|grant| grant.service.is_some());
        if is_newer { 2 } else { 1 }
    }

    pub fn drop_expired(&mut self, cookie_lifetime: u64, now: u64) {
        self.signed_out.retain(|record| record.at >= now.saturating_sub(cookie_lifetime + 2 * CLOCK_SKEW));
        self.spent_codes.retain(|code| now <= code.expires_at + 2 * CLOCK_SKEW);
        // By expiry alone: a grant that is dead by this instance's config may be live by another's.
        self.grants.retain(|grant| now < grant.expires_at);
    }

    pub fn sign_out(&mut self, caller: String, session: Option<SessionId>, now: u64) {
        let earlier = self.signed_out.iter().filter(|record| record.caller == caller).count();
        let session = session.filter(|_| earlier < MOST_SIGN_OUTS_EACH).map(hex::encode);
        if session.is_none() {
            self.signed_out.retain(|record| record.caller != caller);
        }
        self.signed_out.push(SignOut { caller, session, at: now });
    }
}

impl Account {
    pub fn new(username: String, password_hash: String, now: u64) -> Self {
        Self { id: random_id(), username, password_hash, generation: random_id(), created_at: now }
    }

    pub fn set_password(&mut self, password_hash: String) {
        (self.password_hash, self.generation) = (password_hash, random_id());
    }
}

pub fn random_id() -> String {
    hex::encode(random_bytes::<16>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_caller_cannot_grow_the_sign_outs_without_bound() {
        let mut document = Document::fresh();
        document.sign_out("other".to_owned(), Some(random_bytes()), 0);
        for now in 0..=1000 {
            document.sign_out("busy".to_owned(), Some(random_bytes()), now);
        }
        let records: Vec<_> =
            document.signed_out.iter().map(|record| (record.session.is_some(), record.at)).collect();
        assert_eq!(records, [(true, 0), (false, 1000)]);
    }
}
