//! Who is asking.

use std::sync::Arc;

use super::Snapshot;
use super::grants::Delegation;
use super::sso::{self, SsoSession};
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
    /// With the role that the config gives them now.
    Sso(Arc<SsoSession>, Role),
    /// An OAuth client with an access token.
    Delegation(Arc<Delegation>),
}

impl Caller {
    /// What the service is told. Not a name that its owner can choose freely.
    pub fn name(&self) -> &str {
        match &self.subject {
            Subject::Token(entry) => &entry.label,
            Subject::Account(account) => &account.username,
            Subject::Sso(sso, _) => &sso.user.sub,
            Subject::Delegation(delegation) => delegation.grantor.name(),
        }
    }

    /// Tells apart callers with one name, as during a rotation.
    pub fn id(&self) -> String {
        match &self.subject {
            Subject::Token(entry) => entry.hash.id().to_string(),
            Subject::Account(account) => account.id.clone(),
            Subject::Sso(sso, _) => sso.user.id(),
            Subject::Delegation(delegation) => format!("grant:{}", delegation.token.grant),
        }
    }

    pub fn role(&self) -> Role {
        match &self.subject {
            Subject::Token(entry) => entry.role,
            Subject::Account(_) => Role::Admin,
            Subject::Sso(_, role) => *role,
            Subject::Delegation(delegation) => delegation.role(),
        }
    }

    pub fn paths(&self) -> Option<&[PathPrefix]> {
        match &self.subject {
            Subject::Token(entry) => entry.paths.as_deref(),
            Subject::Account(_) | Subject::Sso(..) => None,
            Subject::Delegation(delegation) => delegation.grantor.paths(),
        }
    }

    /// Only ever a verified one.
    pub fn email(&self) -> Option<&str> {
        match &self.subject {
            Subject::Sso(sso, _) => sso.user.email.as_deref(),
            Subject::Delegation(delegation) => delegation.grantor.email(),
            Subject::Token(_) | Subject::Account(_) => None,
        }
    }

    /// For pages and logs, where a provider's `sub` says little.
    pub fn known_as(&self) -> &str {
        self.email().unwrap_or(self.name())
    }

    /// The sign-in at the provider, if that is how the caller came in.
    pub fn sso(&self) -> Option<(Session, &Arc<SsoSession>)> {
        let Subject::Sso(sso, _) = &self.subject else { return None };
        Some((self.session?, sso))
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
            Subject::Delegation(delegation) => {
                Subject::Delegation(Delegation::resolve(snapshot, delegation.token.clone(), now)?)
            }
            Subject::Sso(sso, _) => {
                let current = sso::current(snapshot, &self.session?, sso, now)?;
                let role = sso::role_of(snapshot, &current.user)?;
                Subject::Sso(current, role)
            }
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

    /// Whether it came with an access token that has expired since. Its grant may live on.
    pub fn has_run_out(&self, now: u64) -> bool {
        matches!(&self.subject, Subject::Delegation(delegation) if now >= delegation.token.expires_at)
    }

    pub fn has_signed_out(&self, snapshot: &Snapshot) -> bool {
        self.session.is_some_and(|session| snapshot.stored.is_signed_out(&session, || self.id()))
    }
}
