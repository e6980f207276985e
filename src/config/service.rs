//! One service: which requests are for it, its rules, and its upstream.

use std::net::SocketAddr;

use super::client_compat::ClientCompat;
use super::permissions::read_limits;
use super::rules::{default_rules, read_rules};
use super::server::parse_listen;
use super::upstream::UpstreamConfig;
use super::{BodyPolicySection, Field, Preset, Result, TlsConfigCache};
use crate::message::{host_name, parse_base_path, split_port};
use crate::policy::{BodyPolicy, Limits, PathPrefix, Rules};

/// The name of `upstream`.
pub const DEFAULT_SERVICE: &str = "default";

const MAX_NAME_LEN: usize = 40;

pub struct Service {
    pub name: Box<str>,
    pub upstream: UpstreamConfig,
    pub compat: ClientCompat,
    pub preset: Option<&'static Preset>,
    pub rules: Rules,
    pub body_policy: Option<Box<dyn BodyPolicy>>,
    /// For each caller that has none of its own.
    pub limits: Limits,
    /// Its position in [`Services::by_index`](super::Services::by_index).
    pub index: usize,
    pub listen: Option<SocketAddr>,
    /// As [`host_name`] gives them.
    pub hosts: Vec<String>,
    /// Without a trailing slash, so empty for all paths.
    pub path: String,
    strips_path: bool,
}

impl Service {
    /// `own_rules` may stand outside `section`. A proxy in front may or may not have removed `base` from a path.
    pub fn read_default(
        section: &Field<'_>,
        own_rules: &Field<'_>,
        reader: &mut ServiceReader<'_>,
    ) -> Result<Self> {
        let base = reader.base_path;
        let roots: &[&str] = if base.is_empty() { &[""] } else { &["", base] };
        let mut service = Self::read_shared(DEFAULT_SERVICE, section, (own_rules, roots, ""), reader)?;
        if !own_rules.is_set() && service.preset.is_none() {
            service.rules = default_rules();
        }
        Ok(service)
    }

    fn read_shared(
        name: &str,
        section: &Field<'_>,
        (own_rules, roots, stripped): (&Field<'_>, &[&str], &str),
        reader: &mut ServiceReader<'_>,
    ) -> Result<Self> {
        let preset = section.get("preset").parse(Preset::find)?;
        let section = section.clone().with_defaults(preset.and_then(Preset::keys));
        let (listen, hosts, path, strips_path) = Default::default();
        let upstream = UpstreamConfig::read(&section, name != DEFAULT_SERVICE, &mut reader.tls_cache)?;
        let hidden: Vec<&str> =
            upstream.endpoints.iter().map(|endpoint| &*endpoint.url.path).chain([stripped]).collect();
        Ok(Self {
            name: name.into(),
            body_policy: match reader.body_policy {
                Some(policy) => (policy.read)(section.get(policy.key), roots, &hidden)?,
                None => None,
            },
            limits: read_limits(section.get("limits"))?,
            index: 0,
            upstream,
            compat: ClientCompat::read(&section)?,
            preset,
            rules: read_rules(own_rules, &section.get("rules").by_default(), roots)?,
            listen,
            hosts,
            path,
            strips_path,
        })
    }

    pub fn read(name: &str, section: Field<'_>, reader: &mut ServiceReader<'_>) -> Result<Self> {
        let base = reader.base_path;
        let section = section.section(&format!("{} hosts listen path strip_path", reader.shared_keys()))?;
        let hosts = section.get("hosts").limit("name a host, or remove the key", parse_host)?;
        let path = section.get("path").parse(parse_path)?.unwrap_or_default();
        let strips_path = section.get("strip_path").flag(false)?;
        let (root, stripped) = if strips_path { ("", &*path) } else { (&*path, "") };
        let roots: &[&str] = if path.is_empty() && !base.is_empty() { &[root, base] } else { &[root] };
        let shared = Self::read_shared(name, &section, (&section.get("rules"), roots, stripped), reader)?;
        let service = Self {
            listen: section.get("listen").parse(parse_listen)?,
            hosts: hosts.unwrap_or_default(),
            path,
            strips_path,
            ..shared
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

    /// Where it stands in the config.
    pub fn key(&self) -> String {
        if self.is_default() { "upstream".to_owned() } else { format!("services.{}", self.name) }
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
        _ if is_plain && (1..=MAX_NAME_LEN).contains(&name.len()) => Ok(()),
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

/// What is the same for every service of one config.
pub struct ServiceReader<'a> {
    /// The sub-path of `public_url`. A proxy in front may or may not have removed it from a path.
    pub base_path: &'a str,
    pub body_policy: Option<BodyPolicySection>,
    pub tls_cache: TlsConfigCache,
}

impl ServiceReader<'_> {
    /// The keys that do not select a service.
    pub fn shared_keys(&self) -> String {
        let extension_key = self.body_policy.map_or("", |section| section.key);
        format!("{} {} preset rules {extension_key} limits", UpstreamConfig::KEYS, ClientCompat::KEYS)
    }
}
