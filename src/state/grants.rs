//! The stored records of the OAuth server: grants, who gave them, and redeemed authorization codes.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use crate::credential::TokenHash;
use crate::policy::Role;

/// A user's consent for an OAuth client to access one resource.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Grant {
    pub id: String,
    pub client: Fingerprint,
    /// Whether the client is defined in the config. If so, removing it there ends the grant.
    pub client_is_configured: bool,
    pub client_name: String,
    pub redirect_host: String,
    pub grantor: Grantor,
    pub scope: Role,
    /// An absolute URL.
    pub resource: String,
    /// Absent for the `default` service.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service: Option<Box<str>>,
    pub created_at: u64,
    pub expires_at: u64,
    /// The sequence number of the current refresh token.
    pub generation: u64,
    /// The times of the latest refresh token rotations, newest first.
    pub rotated_at: Vec<u64>,
}

/// The credential that gave a grant.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Grantor {
    Token { id: String },
    Account { generation: String },
    Sso { user: User },
}

/// A redeemed authorization code. It is kept until it expires, to detect replay.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SpentCode {
    pub grant: String,
    pub expires_at: u64,
}

impl Grantor {
    /// A key that is the same for all grants of one caller. For an OIDC user, it is the user's id.
    pub fn owner(&self) -> String {
        match self {
            Self::Token { id } => id.clone(),
            Self::Account { generation } => generation.clone(),
            Self::Sso { user } => user.id(),
        }
    }
}

/// The first 96 bits of a name's SHA-256, used where the full name would make a cookie too large.
#[derive(Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Fingerprint(pub String);

impl Fingerprint {
    pub fn of(name: &str) -> Self {
        let digest = TokenHash::of(name.as_bytes());
        Self(URL_SAFE_NO_PAD.encode(&digest.as_bytes()[..12]))
    }
}

/// A user whom an OIDC provider has authenticated.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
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
