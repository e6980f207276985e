//! The state as the decision uses it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use argon2::password_hash::phc::PasswordHash;

use super::{Account, Document, KeyRecord};
use crate::credential::{CookieSecrets, Session, SessionId, TokenHash};
use crate::policy::{PathPrefix, TokenEntry, TokenSet, parse_network};

/// A checked state, indexed for the decision. Empty when there is no state directory.
#[derive(Default)]
pub struct Stored {
    pub document: Arc<Document>,
    /// In the order of `document.keys`.
    pub keys: TokenSet,
    pub account: Option<Arc<Account>>,
    pub secrets: CookieSecrets,
    ended_sessions: HashSet<SessionId>,
    /// By caller's id: cookies sealed up to this time are dead.
    cutoffs: HashMap<String, u64>,
    grant_positions: HashMap<String, usize>,
}

impl Stored {
    /// The error is the place that is damaged.
    pub(super) fn new(document: Document) -> Result<Self, String> {
        let secrets = CookieSecrets::parse(&document.secret).map_err(|_| "secret")?;
        let mut stored = Self { secrets, account: document.account.clone().map(Arc::new), ..Self::default() };
        if stored.account.as_ref().is_some_and(|account| !is_password_hash(&account.password_hash)) {
            return Err("account.password_hash".to_owned());
        }
        for (index, record) in document.keys.iter().enumerate() {
            let inserted = record.to_entry().and_then(|entry| stored.keys.insert(entry).ok());
            inserted.ok_or_else(|| format!("keys[{index}]"))?;
        }
        for (index, record) in document.signed_out.iter().enumerate() {
            let Some(digits) = &record.session else {
                stored.cutoffs.insert(record.caller.clone(), record.at);
                continue;
            };
            let mut session = SessionId::default();
            hex::decode_to_slice(digits, &mut session).map_err(|_| format!("signed_out[{index}]"))?;
            stored.ended_sessions.insert(session);
        }
        stored.grant_positions = document.grants.iter().map(|grant| grant.id.clone()).zip(0..).collect();
        Ok(Self { document: Arc::new(document), ..stored })
    }

    pub fn is_signed_out(&self, session: &Session, caller_id: impl FnOnce() -> String) -> bool {
        self.ended_sessions.contains(&session.id)
            || (!self.cutoffs.is_empty()
                && self.cutoff(&caller_id()).is_some_and(|cutoff| session.sealed_at <= cutoff))
    }

    pub fn cutoff(&self, caller_id: &str) -> Option<u64> {
        self.cutoffs.get(caller_id).copied()
    }

    #[cfg(feature = "oauth")]
    pub fn grant(&self, id: &str) -> Option<&super::Grant> {
        self.document.grants.get(*self.grant_positions.get(id)?)
    }

    pub fn keys_with_records(&self) -> impl Iterator<Item = (&Arc<TokenEntry>, &KeyRecord)> {
        self.keys.iter().zip(&self.document.keys)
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
        entry.note_use(self.last_used_at.unwrap_or(0));
        Some(entry)
    }
}

fn is_password_hash(text: &str) -> bool {
    text.starts_with("$argon2id$") && PasswordHash::new(text).is_ok_and(|parsed| parsed.hash.is_some())
}
