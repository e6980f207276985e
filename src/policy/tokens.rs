//! The tokens that the gate accepts, and what each may do.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::{Value, json};

use super::{Bounds, PathPrefix, Role};
use crate::credential::{TokenHash, TokenId, looks_secret};
use crate::runtime::UsageCell;
use crate::util::time::format_time;

const MAX_LABEL_LEN: usize = 200;

/// Where a token is set.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    File,
    Environment,
    Flag,
}

impl Source {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Environment => "environment",
            Self::Flag => "flag",
        }
    }
}

/// The names of the services, or of the tools, that a credential is limited to.
pub type Allowlist = Box<[Box<str>]>;

pub struct TokenEntry {
    pub hash: TokenHash,
    /// The id, if none was given.
    pub label: Box<str>,
    pub role: Role,
    pub paths: Option<Box<[PathPrefix]>>,
    pub services: Option<Allowlist>,
    /// The MCP tools that it is limited to.
    pub tools: Option<Allowlist>,
    pub expires_at: Option<u64>,
    /// Whether it also works as `?access_token=`.
    pub in_url: bool,
    pub bounds: Bounds,
    pub usage: UsageCell,
    last_used: AtomicU64,
}

impl TokenEntry {
    /// An admin token that works everywhere and for ever.
    pub fn new(hash: TokenHash, label: Option<&str>) -> Self {
        let label =
            label.filter(|label| !label.is_empty()).map_or_else(|| hash.id().to_string().into(), Box::from);
        Self {
            hash,
            label,
            role: Role::Admin,
            paths: None,
            services: None,
            tools: None,
            expires_at: None,
            in_url: false,
            bounds: Bounds::default(),
            usage: UsageCell::new(),
            last_used: AtomicU64::new(0),
        }
    }

    pub fn is_live(&self, now: u64) -> bool {
        self.expires_at.is_none_or(|expiry| now < expiry)
    }

    pub fn is_admin(&self) -> bool {
        self.role == Role::Admin && self.paths.is_none() && self.services.is_none() && self.tools.is_none()
    }

    /// URLs end up in histories and chats, so such a token must be a narrow one.
    pub fn check_in_url(&self) -> Result<(), &'static str> {
        match self.in_url {
            true if self.role == Role::Admin => {
                Err("a token in a URL cannot be an admin; give it the role read or write")
            }
            true if self.paths.is_none() && self.services.is_none() => {
                Err("a token in a URL must be held to paths or services; name one")
            }
            _ => Ok(()),
        }
    }

    pub fn has_same_rights(&self, other: &Self) -> bool {
        (self.role, &self.paths, &self.services, &self.tools, self.in_url, &self.bounds)
            == (other.role, &other.paths, &other.services, &other.tools, other.in_url, &other.bounds)
    }

    pub fn same_attributes(&self, other: &Self) -> bool {
        self.has_same_rights(other)
            && (self.hash, &self.label, self.expires_at) == (other.hash, &other.label, other.expires_at)
    }

    /// Another token with the same rights, and no expiry.
    pub fn successor(&self, hash: TokenHash) -> Self {
        let label = Some(&*self.label).filter(|label| **label != self.hash.id().to_string());
        Self {
            role: self.role,
            paths: self.paths.clone(),
            services: self.services.clone(),
            tools: self.tools.clone(),
            in_url: self.in_url,
            bounds: self.bounds.clone(),
            ..Self::new(hash, label)
        }
    }

    pub fn path_names(&self) -> Option<Vec<String>> {
        self.paths.as_ref().map(|paths| paths.iter().map(ToString::to_string).collect())
    }

    /// The entry as one line of `auth.admin_tokens`.
    pub fn to_config_line(&self) -> String {
        let members: [(&str, Value); 10] = [
            ("label", json!(self.label)),
            ("hash", json!(self.hash.expose())),
            ("role", json!((self.role != Role::Admin).then_some(self.role))),
            ("paths", json!(self.path_names())),
            ("services", json!(self.services)),
            ("tools", json!(self.tools)),
            ("in_url", json!(self.in_url.then_some(true))),
            ("limits", json!(self.bounds.limits.if_any())),
            ("networks", json!(self.bounds.network_names())),
            ("expires_at", json!(self.expires_at.map(format_time))),
        ];
        let set = members.iter().filter(|(_, value)| !value.is_null());
        format!(
            "{{ {} }}",
            set.map(|(key, value)| format!("\"{key}\": {value}")).collect::<Vec<_>>().join(", ")
        )
    }

    pub fn last_used(&self) -> Option<u64> {
        Some(self.last_used.load(Ordering::Relaxed)).filter(|&time| time != 0)
    }

    pub fn touch(&self, now: u64) {
        // Writing once a second at most keeps the cache line shared between cores.
        if self.last_used.load(Ordering::Relaxed) < now {
            self.last_used.store(now, Ordering::Relaxed);
        }
    }
}

/// Labels appear in logs, metrics and headers, so they must not be secrets themselves.
pub fn parse_label(text: &str) -> Result<&str, &'static str> {
    if looks_secret(text) {
        Err("this looks like a token or a hash, and labels are logged; use a name such as laptop")
    } else if text.chars().count() > MAX_LABEL_LEN {
        Err("a label has at most 200 characters; shorten it")
    } else {
        Ok(text.trim())
    }
}

pub fn parse_service(text: &str) -> Result<Box<str>, &'static str> {
    let name =
        Some(text.trim()).filter(|name| (1..=MAX_LABEL_LEN).contains(&name.len()) && !looks_secret(name));
    name.map(Box::from).ok_or("not a service's name; use a key of `services`, or default for `upstream`")
}

pub fn parse_tool(text: &str) -> Result<Box<str>, &'static str> {
    let is_name = |name: &&str| {
        (1..=MAX_LABEL_LEN).contains(&name.len()) && !name.contains(|c: char| c.is_control() || c == '*')
    };
    Some(text.trim())
        .filter(is_name)
        .map(Box::from)
        .ok_or("not a tool's name; write it as the server lists it, without wildcards")
}

pub fn is_in_scope(scope: Option<&Allowlist>, service: &str) -> bool {
    scope.is_none_or(|names| names.iter().any(|name| **name == *service))
}

#[derive(Default)]
pub struct TokenSet {
    in_order: Vec<Arc<TokenEntry>>,
    positions: HashMap<TokenId, usize, BuildHasherDefault<IdentityHasher>>,
}

/// For a key that is a hash already, and that no stranger can choose.
#[derive(Default)]
pub struct IdentityHasher(u64);

impl Hasher for IdentityHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |sum, &byte| sum.rotate_left(8) ^ u64::from(byte));
    }

    fn write_u64(&mut self, id: u64) {
        self.0 = id;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

impl TokenSet {
    pub fn with_capacity(count: usize) -> Self {
        let positions = HashMap::with_capacity_and_hasher(count, BuildHasherDefault::new());
        Self { in_order: Vec::with_capacity(count), positions }
    }

    /// Fails with the position of the entry that has the same id.
    pub fn insert(&mut self, entry: TokenEntry) -> Result<(), usize> {
        match self.positions.entry(entry.hash.id()) {
            Entry::Occupied(taken) => return Err(*taken.get()),
            Entry::Vacant(free) => free.insert(self.in_order.len()),
        };
        self.in_order.push(Arc::new(entry));
        Ok(())
    }

    /// Proves nothing by itself: ids are public.
    pub fn by_id(&self, id: TokenId) -> Option<&Arc<TokenEntry>> {
        self.in_order.get(*self.positions.get(&id)?)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<TokenEntry>> {
        self.in_order.iter()
    }

    pub fn len(&self) -> usize {
        self.in_order.len()
    }

    pub fn is_empty(&self) -> bool {
        self.in_order.is_empty()
    }
}
