//! Which of the provider's users get in.

use crate::policy::Role;
use crate::state::{Fingerprint, User};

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
        let theirs = self.listed.iter().filter(|(selector, _)| matches(selector));
        theirs.map(|&(_, role)| role).max().or(self.default_role)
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
