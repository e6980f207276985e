//! A minted key, as it is written and as it is held.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::credential::TokenHash;
use crate::policy::{Allowlist, Limits, PathPrefix, Role, TokenEntry, parse_network};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyRecord {
    pub hash: String,
    pub name: String,
    pub prefix: String,
    pub role: Role,
    pub paths: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub services: Option<Allowlist>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tools: Option<Allowlist>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub in_url: bool,
    #[serde(default, skip_serializing_if = "Limits::are_none")]
    pub limits: Limits,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub networks: Option<Vec<String>>,
    pub created_at: u64,
    pub expires_at: Option<u64>,
    pub last_used_at: Option<u64>,
    /// The id of the caller who minted it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub created_by: Option<String>,
    /// The id of its successor. `expires_at` is then the end of its grace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rotated_to: Option<String>,
}

/// Holds nothing twice, as there may be very many.
pub struct MintedToken {
    pub entry: Arc<TokenEntry>,
    pub prefix: Box<str>,
    pub created_at: u64,
    pub created_by: Option<Box<str>>,
    pub rotated_to: Option<Box<str>>,
    /// The last use that has been written.
    pub saved_use: Option<u64>,
}

impl MintedToken {
    pub(super) fn read(record: &KeyRecord) -> Option<Self> {
        Some(Self {
            entry: Arc::new(record.to_entry()?),
            prefix: record.prefix.as_str().into(),
            created_at: record.created_at,
            created_by: record.created_by.as_deref().map(Box::from),
            rotated_to: record.rotated_to.as_deref().map(Box::from),
            saved_use: record.last_used_at,
        })
    }

    pub fn to_record(&self) -> KeyRecord {
        let creator = self.created_by.as_deref().map(String::from);
        KeyRecord {
            last_used_at: self.entry.last_used(),
            rotated_to: self.rotated_to.as_deref().map(String::from),
            ..KeyRecord::new(&self.entry, &self.prefix, creator, self.created_at)
        }
    }
}

impl KeyRecord {
    pub fn new(entry: &TokenEntry, prefix: &str, created_by: Option<String>, now: u64) -> Self {
        Self {
            hash: entry.hash.expose(),
            name: entry.label.to_string(),
            prefix: prefix.to_owned(),
            role: entry.role,
            paths: entry.path_names(),
            services: entry.services.clone(),
            tools: entry.tools.clone(),
            in_url: entry.in_url,
            limits: entry.bounds.limits,
            networks: entry.bounds.network_names(),
            created_at: now,
            expires_at: entry.expires_at,
            last_used_at: None,
            created_by,
            rotated_to: None,
        }
    }

    fn to_entry(&self) -> Option<TokenEntry> {
        let mut entry = TokenEntry::new(TokenHash::parse(&self.hash).ok()?, Some(&self.name));
        if let Some(paths) = &self.paths {
            entry.paths = Some(paths.iter().map(|path| PathPrefix::parse(path).ok()).collect::<Option<_>>()?);
        }
        (entry.role, entry.services, entry.expires_at) = (self.role, self.services.clone(), self.expires_at);
        (entry.tools, entry.in_url) = (self.tools.clone(), self.in_url);
        entry.bounds.limits = self.limits;
        if let Some(networks) = &self.networks {
            entry.bounds.networks =
                Some(networks.iter().map(|network| parse_network(network).ok()).collect::<Option<_>>()?);
        }
        entry.check_in_url().ok()?;
        entry.touch(self.last_used_at.unwrap_or(0));
        Some(entry)
    }
}
