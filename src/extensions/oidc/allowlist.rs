//! Which of the provider's users get in.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::num::NonZeroU32;

use crate::config::{Service, Services};
use crate::policy::{Allowlist, Bounds, Rate, Role, is_in_scope};
use crate::state::{Fingerprint, User};

pub enum Selector {
    Sub(String),
    Email(String),
    Group(Fingerprint),
}

/// What an entry gives.
#[derive(Clone)]
pub struct RoleBinding {
    pub role: Role,
    pub services: Option<Allowlist>,
    pub bounds: Bounds,
    /// Whether it names the user, and not a group.
    pub is_personal: bool,
}

/// All that a user is given. Never empty.
pub struct Rights(Vec<RoleBinding>);

/// Who gets in, and as what.
pub struct UserAllowlist {
    pub listed: Vec<(Selector, RoleBinding)>,
    pub default_role: Option<Role>,
}

impl UserAllowlist {
    /// Those of the entries that match, or else the default.
    pub fn rights_of(&self, user: &User) -> Option<Rights> {
        let matches = |selector: &Selector| match selector {
            Selector::Sub(sub) => *sub == user.sub,
            // ASCII only: wider folding would let a look-alike address match.
            Selector::Email(email) => user.email.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(email)),
            Selector::Group(group) => user.groups.contains(group),
        };
        let theirs = self.listed.iter().filter(|(selector, _)| matches(selector));
        let theirs = theirs.map(|(_, right)| right.clone()).collect::<Vec<_>>();
        if theirs.is_empty() { self.default_role.map(Rights::everywhere) } else { Some(Rights(theirs)) }
    }

    pub fn would_lose_rights(&self, user: &User, changed: &User, services: &Services) -> bool {
        let [before, after] = [user, changed].map(|user| self.rights_of(user));
        let at = |rights: &Option<Rights>, service: &Service| rights.as_ref()?.at(&service.name);
        after.is_none() || services.iter().any(|service| at(&after, service) < at(&before, service))
    }

    pub fn role_for_group(&self, group: &Fingerprint) -> Option<Role> {
        self.groups().filter(|(listed, _)| *listed == group).map(|(_, right)| right.role).max()
    }

    /// The user without the groups that count for nothing here.
    pub fn essentials_of(&self, user: &User) -> User {
        let mut user = user.clone();
        user.groups.retain(|group| self.role_for_group(group).is_some());
        user
    }

    /// Changes when the entries for groups do.
    pub fn groups_fingerprint(&self) -> Fingerprint {
        let describe = |(group, right): (&Fingerprint, &RoleBinding)| {
            format!("{}{}{}", group.0, right.role, right.services.as_deref().unwrap_or_default().join(","))
        };
        Fingerprint::of(&self.groups().map(describe).collect::<String>())
    }

    pub fn include_an_admin(&self) -> bool {
        let unscoped = self.listed.iter().filter(|(_, right)| right.services.is_none());
        unscoped.map(|(_, right)| right.role).chain(self.default_role).any(|role| role == Role::Admin)
    }

    fn groups(&self) -> impl Iterator<Item = (&Fingerprint, &RoleBinding)> {
        self.listed.iter().filter_map(|(selector, right)| match selector {
            Selector::Group(group) => Some((group, right)),
            _ => None,
        })
    }
}

impl Rights {
    pub fn everywhere(role: Role) -> Self {
        Self(vec![RoleBinding { role, services: None, bounds: Bounds::default(), is_personal: false }])
    }

    pub fn at(&self, service: &str) -> Option<Role> {
        self.0
            .iter()
            .filter(|right| is_in_scope(right.services.as_ref(), service))
            .map(|right| right.role)
            .max()
    }

    /// Of those with limits there, the user's own before a group's, and then the most generous.
    pub fn limiting_at(&self, service: &str) -> Option<&RoleBinding> {
        let limiting = self
            .0
            .iter()
            .filter(|right| !right.bounds.limits.are_none() && is_in_scope(right.services.as_ref(), service));
        limiting.max_by_key(|RoleBinding { is_personal, bounds: Bounds { limits, .. }, .. }| {
            (
                *is_personal,
                Reverse(limits.rate.map_or(0, Rate::nanos_each)),
                limits.concurrent.unwrap_or(NonZeroU32::MAX),
            )
        })
    }

    pub fn all_hold_from(&self, address: Option<IpAddr>) -> bool {
        self.0.iter().all(|right| right.bounds.admit(address))
    }

    pub fn holding_from(&self, address: Option<IpAddr>) -> Option<Self> {
        let holding: Vec<RoleBinding> =
            self.0.iter().filter(|right| right.bounds.admit(address)).cloned().collect();
        (!holding.is_empty()).then_some(Self(holding))
    }

    pub fn are_scoped(&self) -> bool {
        self.0.iter().all(|right| right.services.is_some())
    }

    /// At the gate itself. Being admin of one service adds nothing to a lower role for all.
    pub fn role(&self) -> Role {
        let counting = self.0.iter().filter(|right| right.services.is_none() || self.are_scoped());
        counting.map(|right| right.role).max().unwrap_or(Role::Read)
    }
}
