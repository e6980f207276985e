//! An OIDC user's identity, as stored in OAuth grants and session cookies.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use crate::credential::TokenHash;

/// The first 96 bits of a name's SHA-256, used where the full name would make a cookie too large.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Fingerprint(pub String);

impl Fingerprint {
    pub fn of(name: &str) -> Self {
        let digest = TokenHash::of(name.as_bytes());
        Self(URL_SAFE_NO_PAD.encode(&digest.as_bytes()[..12]))
    }
}

/// A user whom an OIDC provider has authenticated.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct User {
    pub issuer: Fingerprint,
    pub sub: String,
    /// Set only if the provider has verified the address.
    pub email: Option<String>,
    pub groups: Vec<Fingerprint>,
}

impl User {
    /// Unique among the users of all providers.
    pub fn id(&self) -> String {
        format!("{}:{}", self.issuer.0, self.sub)
    }
}
