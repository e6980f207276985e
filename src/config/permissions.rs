//! The keys that give a token, a user or a workload its permissions.

use super::{Field, Result};
use crate::policy::{
    Limits, PathPrefix, Permissions, Rate, Role, count_of, parse_network, parse_service, parse_tool,
};

/// The caller has checked which of these keys `holder` may have. Without `default_role`, `role` is required.
pub fn read_permissions(holder: &Field<'_>, default_role: Option<Role>) -> Result<Permissions> {
    fn allowlist<T>(
        holder: &Field<'_>,
        noun: &str,
        parse: fn(&str) -> Result<T, &'static str>,
    ) -> Result<Option<Box<[T]>>> {
        let fix = format!("name a {noun}, or remove the key to allow all");
        Ok(holder.get(&format!("{noun}s")).limit(&fix, parse)?.map(Into::into))
    }
    let role = holder.get("role");
    let permissions = Permissions {
        role: match default_role {
            Some(default) => role.parse(Role::parse)?.unwrap_or(default),
            None => role.require(Role::parse)?,
        },
        paths: allowlist(holder, "path", PathPrefix::parse)?,
        // A service that does not exist is no error, because an error would block a revocation.
        services: allowlist(holder, "service", parse_service)?,
        tools: allowlist(holder, "tool", parse_tool)?,
        networks: allowlist(holder, "network", parse_network)?,
        limits: read_limits(holder.get("limits"))?,
        in_url: holder.get("in_url").flag(false)?,
    };
    permissions.check_in_url().map_err(|problem| holder.get("in_url").error(problem))?;
    Ok(permissions)
}

pub fn read_limits(section: Field<'_>) -> Result<Limits> {
    if !section.is_set() {
        return Ok(Limits::default());
    }
    let section = section.section("rate concurrent")?;
    let most = section.get("concurrent");
    let concurrent = most.is_set().then(|| count_of(most.number(0)?).map_err(|problem| most.error(problem)));
    let limits =
        Limits { rate: section.get("rate").parse(Rate::parse)?, concurrent: concurrent.transpose()? };
    limits
        .if_any()
        .ok_or_else(|| section.error("it limits nothing; add rate or concurrent, or remove the key"))
}
