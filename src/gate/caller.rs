//! Who is asking.

use std::sync::Arc;

use super::Snapshot;
use crate::credential::Session;
use crate::policy::{PathPrefix, Role, TokenEntry};
use crate::state::Account;

/// The holder of a valid credential.
#[derive(Clone)]
pub struct Caller {
    pub subject: Subject,
    /// Set if the credential came in a cookie.
    pub session: Option<Session>,
}

#[derive(Clone)]
pub enum Subject {
    Token(Arc<TokenEntry>),
    Account(Arc<Account>),
}

impl Caller {
    pub fn name(&self) -> &str {
        match &self.subject {
            Subject::Token(entry) => &entry.label,
            Subject::Account(account) => &account.username,
        }
    }

    /// Tells apart callers with one name, as during a rotation.
    pub fn id(&self) -> String {
        match &self.subject {
            Subject::Token(entry) => entry.hash.id().to_string(),
            Subject::Account(account) => account.id.clone(),
        }
    }

    pub fn role(&self) -> Role {
        match &self.subject {
            Subject::Token(entry) => entry.role,
            Subject::Account(_) => Role::Admin,
        }
    }

    pub fn paths(&self) -> Option<&[PathPrefix]> {
        match &self.subject {
            Subject::Token(entry) => entry.paths.as_deref(),
            Subject::Account(_) => None,
        }
    }

    pub fn email(&self) -> Option<&str> {
        None
    }

    /// What the gate's own admin routes ask for.
    pub fn is_admin(&self) -> bool {
        self.role() == Role::Admin && self.paths().is_none()
    }

    /// The same caller on the terms of a later snapshot, unless that no longer knows them.
    pub fn refreshed(&self, snapshot: &Snapshot, now: u64) -> Option<Self> {
        let subject = match &self.subject {
            Subject::Token(entry) => Subject::Token(snapshot.live_token(&entry.hash, now)?.clone()),
            Subject::Account(account) => Subject::Account(
                snapshot.account().filter(|current| current.generation == account.generation)?.clone(),
            ),
        };
        let secrets = if matches!(subject, Subject::Token(_)) {
            &snapshot.config.auth.session.secrets
        } else {
            snapshot.secrets()
        };
        let holds =
            self.session.is_none_or(|session| secrets.still_open(&session)) && !self.has_signed_out(snapshot);
        holds.then_some(Self { subject, session: self.session })
    }

    pub fn has_signed_out(&self, snapshot: &Snapshot) -> bool {
        self.session.is_some_and(|session| snapshot.stored.is_signed_out(&session, || self.id()))
    }
}
