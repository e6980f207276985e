//! What users have allowed OAuth clients to do.

use serde::{Deserialize, Serialize};

use super::{Fingerprint, User};
use crate::policy::Role;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Grant {
    pub id: String,
    pub client: Fingerprint,
    /// Whether the client is one from the config, and so goes when it leaves the config.
    pub client_is_configured: bool,
    pub client_name: String,
    pub redirect_host: String,
    pub grantor: Grantor,
    pub scope: Role,
    /// An absolute URL.
    pub resource: String,
    /// Absent for `default`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service: Option<Box<str>>,
    pub created_at: u64,
    pub expires_at: u64,
    /// Which refresh token is the current one.
    pub generation: u64,
    /// When the latest rotations were, newest first.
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

/// A code that has been used, kept until it would have expired.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SpentCode {
    pub grant: String,
    pub expires_at: u64,
}

impl Grantor {
    /// The same for all grants of one caller. For a user, their id.
    pub fn owner(&self) -> String {
        match self {
            Self::Token { id } => id.clone(),
            Self::Account { generation } => generation.clone(),
            Self::Sso { user } => user.id(),
        }
    }
}
