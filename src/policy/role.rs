//! Roles, and the role that a request requires.

use std::fmt;

/// What a credential may do. Each role includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// `GET`, `HEAD` and `OPTIONS`, unless a rule says otherwise.
    Read,
    /// Every method, and WebSockets.
    Write,
    /// Also the gate's own admin routes.
    Admin,
}

impl Role {
    /// The role's name as the config spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }

    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let is_named = |role: &Self| role.as_str().eq_ignore_ascii_case(text.trim());
        let role = [Self::Read, Self::Write, Self::Admin].into_iter().find(is_named);
        role.ok_or("not a role; use read, write or admin")
    }
}

impl fmt::Display for Role {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.as_str())
    }
}

/// What a request requires, ordered from lax to strict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Requirement {
    Public,
    Role(Role),
}

impl Requirement {
    pub const READ: Self = Self::Role(Role::Read);
    pub const ADMIN: Self = Self::Role(Role::Admin);
}
