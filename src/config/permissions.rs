//! The keys that give a token, a user or a workload its permissions.

use std::num::NonZeroU32;

use ipnet::IpNet;

use super::key::{self, ConfigKey, section};
use crate::policy::{
    Allowlist, Limits, ParseFn, Permissions, Rate, Role, count_of, parse_network, parse_service,
};
section! {
    /// The restrictions that every kind of holder may have.
    pub struct Restrictions {
        /// It works only for these services. `upstream` is called default.
        services: Option<Allowlist> = allowlist("service", parse_service),
        /// It works only from these addresses or networks.
        networks: Option<Box<[IpNet]>> = allowlist("network", parse_network),
        limits: Limits = limits_key(),
    }
}

impl Restrictions {
    /// A holder whose section has more keys sets those on the result.
    pub fn with_role(self, role: Role) -> Permissions {
        let Self { services, networks, limits } = self;
        Permissions { role, services, networks, limits, paths: None, tools: None, in_url: false }
    }
}

section! {
    /// How much a caller may ask for.
    struct LimitKeys {
        /// Such as 60/m; per s, m, h or d. Allows a burst of that many.
        rate: Option<Rate> = key::text(Rate::parse).hint("pattern", r"^\s*\d+\s*/\s*[smhd]\s*$"),
        /// Requests that may be open at once.
        concurrent: Option<NonZeroU32> = key::number().try_map(count_of).hint("minimum", 1),
    }
}

pub fn limits_key() -> ConfigKey<Limits> {
    let check = |LimitKeys { rate, concurrent }| {
        Limits { rate, concurrent }
            .if_any()
            .ok_or("it limits nothing; add rate or concurrent, or remove the key")
    };
    key::object(LimitKeys::keys()).try_map(check).or_default()
}

pub fn role_key() -> ConfigKey<Option<Role>> {
    key::text(Role::parse).hint("enum", ["read", "write", "admin"].to_vec())
}

/// A list that is either absent, which allows all, or not empty.
pub fn allowlist<T: 'static>(noun: &str, parse: ParseFn<T>) -> ConfigKey<Option<Box<[T]>>> {
    let list =
        key::list(key::text(parse)).non_empty(&format!("name a {noun}, or remove the key to allow all"));
    list.and_then(|items, _| Ok(items.map(Into::into)))
}
