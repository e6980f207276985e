//! One service: which requests are for it, its rules, and its upstream.

use std::net::SocketAddr;

use super::{Field, Result, Trust, UpstreamConfig, parse_base_path, parse_listen, read_rules};
use crate::message::{host_name, split_port};
use crate::policy::{PathPrefix, Rules};

/// The name of `upstream`.
pub const DEFAULT_SERVICE: &str = "default";

const LONGEST_NAME: usize = 40;

pub struct Service {
    pub name: Box<str>,
    pub upstream: UpstreamConfig,
    pub rules: Rules,
    pub listen: Option<SocketAddr>,
    /// As [`host_name`] gives them.
    pub hosts: Vec<String>,
    /// Without a trailing slash, so empty for all paths.
    pub path: String,
    strips_path: bool,
}

impl Service {
    pub fn default(upstream: UpstreamConfig, rules: Rules) -> Self {
        let (listen, hosts, path, strips_path) = Default::default();
        Self { name: DEFAULT_SERVICE.into(), upstream, rules, listen, hosts, path, strips_path }
    }

    pub fn read(name: &str, section: Field<'_>, trust: &mut Trust) -> Result<Self> {
        let section =
            section.section(&format!("{} hosts listen path strip_path rules", UpstreamConfig::KEYS))?;
        let hosts = section.get("hosts").limit("name a host, or remove the key", parse_host)?;
        let service = Self {
            name: name.into(),
            upstream: UpstreamConfig::read(&section, trust)?,
            rules: read_rules(&section.get("rules"))?.unwrap_or(Rules(Vec::new())),
            listen: section.get("listen").parse(parse_listen)?,
            hosts: hosts.unwrap_or_default(),
            path: section.get("path").parse(parse_path)?.unwrap_or_default(),
            strips_path: section.get("strip_path").flag(false)?,
        };
        if service.listen.is_some_and(|address| address.port() == 0) {
            return Err(section.get("listen").error("the port must be from 1 to 65535"));
        }
        if service.strips_path && service.path.is_empty() {
            return Err(section
                .get("strip_path")
                .error("there is nothing to strip; add a path, or remove this"));
        }
        Ok(service)
    }

    pub fn is_default(&self) -> bool {
        &*self.name == DEFAULT_SERVICE
    }

    /// What is taken off the front of a path before the service gets it.
    pub fn stripped(&self) -> &str {
        if self.strips_path { &self.path } else { "" }
    }
}

pub fn check_service_name(name: &str) -> Result<(), &'static str> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    match name {
        DEFAULT_SERVICE => Err("that is the name of `upstream`; move this there, or choose another name"),
        _ if is_plain && (1..=LONGEST_NAME).contains(&name.len()) => Ok(()),
        _ => Err("a service's name has up to 40 letters, digits, - and _; rename it"),
    }
}

fn parse_host(text: &str) -> Result<String, &'static str> {
    let text = text.trim().as_bytes();
    match host_name(text) {
        Some(name) if split_port(text).0 == text => Ok(name.into_owned()),
        Some(_) => {
            Err("a host matches on any port; remove the port, or give the service its own with listen")
        }
        None if text.contains(&b'*') => Err("there are no wildcards; name each host"),
        None => Err("not a host; write it like lab.example.com, in ASCII and without scheme or path"),
    }
}

/// It must read the same to every server, and fit into links.
fn parse_path(text: &str) -> Result<String, &'static str> {
    PathPrefix::parse(text)?;
    if text.contains('%') {
        return Err("a service's path has no %-escapes; use letters, digits and -._~ between slashes");
    }
    parse_base_path(text)
}
