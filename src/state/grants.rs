//! What users have allowed OAuth clients to do.

use serde::{Deserialize, Serialize};

use crate::policy::{Fingerprint, Role, User};

const MOST_ROTATIONS_KEPT: usize = 16;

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

impl Grant {
    pub fn rotate(&mut self, now: u64) {
        self.generation += 1;
        self.rotated_at.insert(0, now);
        self.rotated_at.truncate(MOST_ROTATIONS_KEPT);
    }

    /// When the refresh token of an earlier `generation` was replaced, if that is still known.
    pub fn replaced_at(&self, generation: u64) -> Option<u64> {
        self.rotated_at
            .get(usize::try_from(self.generation.checked_sub(generation)?.checked_sub(1)?).ok()?)
            .copied()
    }
}

impl Grantor {
    pub fn is_user(&self, id: &str) -> bool {
        matches!(self, Self::Sso { user } if user.id() == id)
    }

    pub fn is_same_caller(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Sso { user }, _) => other.is_user(&user.id()),
            _ => self == other,
        }
    }
}

impl std::fmt::Display for Grant {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            formatter,
            "{} at {}, {} on {}",
            self.client_name, self.redirect_host, self.scope, self.resource
        )
    }
}
