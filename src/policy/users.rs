//! People whom an OpenID provider vouches for, and which of them get in.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use super::Role;
use crate::credential::TokenHash;

/// 96 bits of a name's SHA-256, where the name itself would take too much of a cookie.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Fingerprint(String);

impl Fingerprint {
    pub fn of(name: &str) -> Self {
        Self(URL_SAFE_NO_PAD.encode(&TokenHash::of(name.as_bytes()).as_bytes()[..12]))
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

pub enum Selector {
    Sub(String),
    Email(String),
    Group(Fingerprint),
}

/// Who gets in, and as what.
pub struct Guests {
    pub listed: Vec<(Selector, Role)>,
    pub default_role: Option<Role>,
}

impl Guests {
    /// The highest role among the entries that match, or else the default.
    pub fn role_of(&self, user: &User) -> Option<Role> {
        let matches = |selector: &Selector| match selector {
            Selector::Sub(sub) => *sub == user.sub,
            // ASCII only: wider folding would let a look-alike address match.
            Selector::Email(email) => user.email.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(email)),
            Selector::Group(group) => user.groups.contains(group),
        };
        self.listed
            .iter()
            .filter(|(selector, _)| matches(selector))
            .map(|&(_, role)| role)
            .max()
            .or(self.default_role)
    }

    pub fn role_for_group(&self, group: &Fingerprint) -> Option<Role> {
        self.groups().filter(|(listed, _)| *listed == group).map(|(_, role)| role).max()
    }

    /// The user without the groups that count for nothing here.
    pub fn essentials_of(&self, user: &User) -> User {
        let mut user = user.clone();
        user.groups.retain(|group| self.role_for_group(group).is_some());
        user
    }

    /// Changes when the entries for groups do.
    pub fn groups_fingerprint(&self) -> Fingerprint {
        Fingerprint::of(&self.groups().map(|(group, role)| format!("{}{role}", group.0)).collect::<String>())
    }

    pub fn include_an_admin(&self) -> bool {
        self.listed.iter().map(|&(_, role)| role).chain(self.default_role).any(|role| role == Role::Admin)
    }

    fn groups(&self) -> impl Iterator<Item = (&Fingerprint, Role)> {
        self.listed.iter().filter_map(|(selector, role)| match selector {
            Selector::Group(group) => Some((group, *role)),
            _ => None,
        })
    }
}
