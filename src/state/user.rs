//! A person whom a sign-in provider vouches for, as grants and cookies hold them.

use serde::{Deserialize, Serialize};

/// 96 bits of a name's SHA-256, where the name itself would take too much of a cookie.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Fingerprint(pub String);

impl Fingerprint {
    pub fn of(name: &str) -> Self {
        let digest = crate::credential::TokenHash::of(name.as_bytes());
        Self(base64::Engine::encode(&base64::prelude::BASE64_URL_SAFE_NO_PAD, &digest.as_bytes()[..12]))
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct User {
    pub issuer: Fingerprint,
    pub sub: String,
    /// Only a verified one.
    pub email: Option<String>,
    pub groups: Vec<Fingerprint>,
}

impl User {
    /// Unique among the users of all providers.
    pub fn id(&self) -> String {
        format!("{}:{}", self.issuer.0, self.sub)
    }
}
