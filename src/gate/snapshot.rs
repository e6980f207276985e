//! Everything that a decision depends on. It never changes; a reload makes a new one.

use std::sync::Arc;

use crate::config::{Config, ConfigError, count_tokens};
use crate::credential::{TokenHash, TokenId};
use crate::policy::{Source, TokenEntry};

pub struct Snapshot {
    pub config: Arc<Config>,
    pub open: bool,
}

impl Snapshot {
    pub fn at_start(config: Config) -> Result<Self, ConfigError> {
        Ok(Self { open: config.may_be_open(), config: Arc::new(config) })
    }

    /// A closed gate opens only if the operator both wrote that down and asked for this reload.
    pub fn reloaded(&self, config: Config, explicit: bool) -> Self {
        let open = if self.open { config.may_be_open() } else { explicit && config.asks_to_be_open() };
        Self { open, config: Arc::new(config) }
    }

    pub fn tokens(&self) -> impl Iterator<Item = &Arc<TokenEntry>> {
        self.config.tokens.set.iter()
    }

    pub fn token_count(&self) -> usize {
        self.config.tokens.set.len()
    }

    pub fn token_by_id(&self, id: TokenId) -> Option<&Arc<TokenEntry>> {
        self.config.tokens.set.by_id(id)
    }

    /// The token with this hash, expired or not.
    pub fn token_by_hash(&self, hash: &TokenHash) -> Option<&Arc<TokenEntry>> {
        self.token_by_id(hash.id()).filter(|entry| entry.hash == *hash)
    }

    pub fn live_token(&self, hash: &TokenHash, now: u64) -> Option<&Arc<TokenEntry>> {
        self.token_by_hash(hash).filter(|entry| entry.is_live(now))
    }

    pub fn mode(&self) -> &'static str {
        if self.open { "open" } else { "token" }
    }

    /// Closed, with no credential that could get in.
    pub fn is_locked(&self) -> bool {
        !self.open && self.token_count() == 0
    }

    pub fn source(&self) -> &'static str {
        self.config.tokens.source.map_or("none", Source::as_str)
    }

    pub fn summary(&self) -> String {
        if self.open {
            "auth: open mode".to_owned()
        } else {
            format!("auth: token mode, {}", count_tokens(self.token_count()))
        }
    }

    /// What an operator must know about the mode, if it is not the usual one.
    pub fn mode_warning(&self) -> Option<String> {
        let listen = self.config.server.listen;
        if self.open && !listen.ip().is_loopback() {
            Some(format!(
                "THE GATE IS OPEN on {listen}: anyone who can reach that address gets in without a credential; \
                 close it with `tokengate auth add-token`"
            ))
        } else if self.is_locked() {
            let and_required = if self.config.auth.required { " and \"required\": false" } else { "" };
            Some(format!(
                "the gate is locked: there is no token, so nobody gets in; add one with `tokengate auth add-token`, \
                 or, to open the gate, set \"admin_tokens\": []{and_required} and send SIGHUP or run `tokengate reload`"
            ))
        } else {
            None
        }
    }

    pub fn announce(&self, warnings: &[String]) {
        tracing::info!("{}", self.summary());
        for warning in warnings.iter().chain(&self.mode_warning()) {
            tracing::warn!("{warning}");
        }
    }
}
