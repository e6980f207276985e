//! A service's `mcp` section: where its endpoints are, and the role that each tool needs.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};

use super::calls::normalize_name;
use crate::config::{Field, Result, Service};
use crate::policy::{BodyPolicy, Call, Calls, PathPrefix, PathVariants, Role, fold_case, parse_tool};

const USUAL_PATH: &str = "/mcp";

/// The SDKs put the older HTTP+SSE transport beside the newer: its stream, then where its messages go.
pub const LEGACY_SSE_PATHS: [&str; 3] = ["/sse", "/messages", "/message"];

pub struct Tools {
    /// In the terms of the service's rules.
    endpoints: Vec<PathPrefix>,
    /// Where the older transport would be. The service may have another use for these, so they lower no need.
    guessed: Vec<PathPrefix>,
    /// Those that the config lists. They are one server's.
    pub named: Vec<String>,
    pub roles: BTreeMap<Box<str>, Role>,
    by_loose_name: BTreeMap<Vec<u8>, Role>,
}

impl Tools {
    /// To miss an endpoint is to leave its tools unguarded, so its path counts with each of `roots`, and without each
    /// of `hidden`: what stands in front of it for the client or the upstream, but not for the rules.
    pub fn read(section: Field<'_>, roots: &[&str], hidden: &[&str]) -> Result<Option<Box<dyn BodyPolicy>>> {
        if !section.is_set() {
            return Ok(None);
        }
        let section = section.section("path tools older_transport")?;
        let mut paths: Vec<String> = Vec::new();
        for item in section.get("path").one_or_more("name a path, or remove the key")? {
            paths.push(item.require(PathPrefix::parse)?.to_string().trim_end_matches('/').to_owned());
        }
        paths.extend(paths.is_empty().then(|| USUAL_PATH.to_owned()));
        let named = paths.clone();
        let below = |path: &str, start: &str| {
            path.strip_prefix(start).filter(|rest| rest.is_empty() || rest.starts_with('/')).map(String::from)
        };
        paths.extend(
            paths
                .clone()
                .iter()
                .flat_map(|path| hidden.iter().chain(roots).filter_map(|start| below(path, start))),
        );
        let guesses = section.get("older_transport").flag(true)?;
        let parents =
            paths.iter().filter(|_| guesses).map(|path| path.rsplit_once('/').unwrap_or_default().0);
        let older: Vec<String> =
            parents.flat_map(|parent| LEGACY_SSE_PATHS.map(|older| format!("{parent}{older}"))).collect();
        let [endpoints, guessed] = [paths, older].map(|paths| {
            let rooted = roots.iter().flat_map(|root| paths.iter().map(move |path| format!("{root}{path}/")));
            rooted.collect::<BTreeSet<_>>().iter().filter_map(|path| PathPrefix::parse(path).ok()).collect()
        });

        let mut tools =
            Self { endpoints, guessed, named, roles: BTreeMap::new(), by_loose_name: BTreeMap::new() };
        for (name, role) in section.get("tools").members(|name| parse_tool(name).map(drop))? {
            let role = role.require(Role::parse)?;
            tools.roles.insert(name.trim().into(), role);
            let loose = tools.by_loose_name.entry(normalize_name(name)).or_insert(role);
            *loose = role.max(*loose);
        }
        Ok(Some(Box::new(tools)))
    }

    /// `None` unless the service has an `mcp` section.
    pub fn of(service: &Service) -> Option<&Self> {
        (service.body_policy.as_deref()? as &dyn Any).downcast_ref()
    }

    /// Another spelling of a tool's name needs no less than the tool.
    pub fn role_of(&self, tool: &str) -> Role {
        match self.roles.get(tool) {
            Some(&role) => role,
            None => self
                .by_loose_name
                .get(&normalize_name(tool))
                .map_or(Role::Write, |&role| role.max(Role::Write)),
        }
    }
}

impl BodyPolicy for Tools {
    fn may_match(&self, variants: &PathVariants<'_>) -> bool {
        variants.iter().any(|variant| {
            let folded = fold_case(variant);
            self.endpoints.iter().chain(&self.guessed).any(|endpoint| endpoint.covers_folded(&folded))
        })
    }

    fn is_endpoint(&self, variants: &PathVariants<'_>) -> bool {
        let path = variants.only().map(|path| path.strip_suffix(b"/").unwrap_or(path));
        self.endpoints.iter().any(|endpoint| Some(endpoint.as_bytes()) == path)
    }

    fn required_role(&self, calls: Option<&Calls>) -> Role {
        let Some(calls) = calls else {
            return self.roles.values().map(|&role| role.max(Role::Write)).max().unwrap_or(Role::Write);
        };
        let role_of = |call: &Call| match call {
            Call::Tool(name) => self.role_of(name),
            Call::Unknown(_) | Call::OtherWrite => Role::Write,
        };
        calls.list.iter().map(role_of).max().unwrap_or(Role::Read)
    }
}
