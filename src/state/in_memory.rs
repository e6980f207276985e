//! The state as the decision uses it.

use std::hash::BuildHasherDefault;
use std::sync::Arc;

use argon2::password_hash::phc::PasswordHash;

use super::cow_map::CowMap;
use super::record::Edit;
use super::state_file::SignOut;
use super::{
    Account, AcmeAccount, Certificate, Grant, MintedToken, Record, RecordId, SpentCode, StateError, StateFile,
};
use crate::config::FileFingerprint;
use crate::credential::{CookieSecrets, Session, SessionId, TokenId};
use crate::policy::IdentityHasher;

type Keys = CowMap<TokenId, Arc<MintedToken>, BuildHasherDefault<IdentityHasher>>;

/// Checked and indexed. Empty for a gate that has no state. A copy costs the same at any size.
#[derive(Clone, Default)]
pub struct State {
    pub secret: Arc<str>,
    pub secrets: Arc<CookieSecrets>,
    pub account: Option<Arc<Account>>,
    pub keys: Keys,
    pub admin_keys: Keys,
    pub grants: CowMap<Arc<str>, Arc<Grant>>,
    /// By their grantor's `owner`, oldest first.
    pub grants_by_owner: CowMap<String, Arc<Vec<Arc<Grant>>>>,
    pub spent_codes: CowMap<String, SpentCode>,
    /// By the caller's id.
    pub sign_outs: CowMap<String, Arc<Vec<SignOut>>>,
    pub certificates: CowMap<String, Arc<Certificate>>,
    pub acme_accounts: CowMap<String, AcmeAccount>,
    /// With the number of sign-outs that name each.
    ended_sessions: CowMap<SessionId, usize>,
    /// By the caller's id: cookies sealed up to this time are dead.
    revoked_before: CowMap<String, u64>,
    pub(super) revision: Revision,
}

/// Which version of its home a state was read from.
#[derive(Clone, Default, PartialEq)]
pub enum Revision {
    #[default]
    Nowhere,
    File(FileFingerprint),
    /// A change's number, and its random mark, which tells it from one that has the same after a restore.
    Change(i64, String),
}

impl State {
    pub fn new(document: StateFile) -> Result<Self, StateError> {
        let mut state = Self::default();
        state.put(Record::Secret(document.secret))?;
        for (index, key) in document.keys.into_iter().enumerate() {
            if state.put(key.into()).is_err() || state.keys.len() == index {
                return Err(StateError::Damaged(format!("keys[{index}]")));
            }
        }
        let mut others = (document.account.into_iter().map(Record::Account))
            .chain(document.signed_out.into_iter().map(Record::SignOut))
            .chain(document.grants.into_iter().map(Record::from))
            .chain(document.spent_codes.into_iter().map(Record::SpentCode))
            .chain(
                document.certificates.into_iter().map(|certificate| Record::Certificate(certificate.into())),
            )
            .chain(document.acme_accounts.into_iter().map(Record::AcmeAccount));
        others.try_for_each(|record| state.put(record))?;
        Ok(state)
    }

    pub fn records(&self) -> impl Iterator<Item = Record> {
        let mut sign_outs: Vec<&SignOut> = self.sign_outs.values().flat_map(|list| list.iter()).collect();
        sign_outs.sort_by_key(|ended| (ended.at, &ended.caller));
        std::iter::once(Record::Secret(self.secret.to_string()))
            .chain(self.keys.oldest_first().map(|key| key.to_record().into()))
            .chain(self.account.as_deref().cloned().map(Record::Account))
            .chain(sign_outs.into_iter().cloned().map(Record::SignOut))
            .chain(self.grants.oldest_first().map(|grant| Grant::clone(grant).into()))
            .chain(self.spent_codes.oldest_first().cloned().map(Record::SpentCode))
            .chain(
                self.certificates
                    .oldest_first()
                    .map(|each| Record::Certificate(Certificate::clone(each).into())),
            )
            .chain(self.acme_accounts.oldest_first().cloned().map(Record::AcmeAccount))
    }

    pub fn to_document(&self) -> StateFile {
        let mut document = StateFile::default();
        for record in self.records() {
            match record {
                Record::Secret(secret) => document.secret = secret,
                Record::Key(key) => document.keys.push(*key),
                Record::Account(account) => document.account = Some(account),
                Record::SignOut(ended) => document.signed_out.push(ended),
                Record::Grant(grant) => document.grants.push(*grant),
                Record::SpentCode(code) => document.spent_codes.push(code),
                Record::Certificate(certificate) => document.certificates.push(*certificate),
                Record::AcmeAccount(account) => document.acme_accounts.push(account),
            }
        }
        StateFile { version: document.least_version(), ..document }
    }

    pub fn is_signed_out(&self, session: &Session, caller_id: impl FnOnce() -> String) -> bool {
        (!self.ended_sessions.is_empty() && self.ended_sessions.get(&session.id).is_some())
            || (!self.revoked_before.is_empty()
                && self
                    .sessions_revoked_before(&caller_id())
                    .is_some_and(|sessions_revoked_before| session.sealed_at <= sessions_revoked_before))
    }

    pub fn sessions_revoked_before(&self, caller_id: &str) -> Option<u64> {
        self.revoked_before.get(caller_id).copied()
    }

    pub fn grant(&self, id: &str) -> Option<&Grant> {
        self.grants.get(id).map(|grant| &**grant)
    }

    pub(super) fn apply(&mut self, edit: Edit) -> Result<(), StateError> {
        match edit {
            Edit::Put(record) => self.put(record),
            Edit::Remove(id) => {
                self.remove(&id);
                Ok(())
            }
        }
    }

    pub(super) fn put(&mut self, record: Record) -> Result<(), StateError> {
        let damaged = |place: &str| StateError::Damaged(place.to_owned());
        let id = record.id();
        match record {
            Record::Secret(secret) => {
                self.secrets = Arc::new(CookieSecrets::parse(&secret).map_err(|_| damaged("secret"))?);
                self.secret = secret.into();
            }
            Record::Key(record) => {
                self.put_key(Arc::new(MintedToken::read(&record).ok_or_else(|| damaged("keys"))?))
            }
            Record::Account(account) if is_password_hash(&account.password_hash) => {
                self.account = Some(Arc::new(account))
            }
            Record::Account(_) => return Err(damaged("account.password_hash")),
            Record::SignOut(ended) => {
                self.remove(&id);
                match ended.session.as_deref().map(parse_session) {
                    None => self.revoked_before.insert(ended.caller.clone(), ended.at),
                    Some(Some(session)) => self
                        .ended_sessions
                        .insert(session, self.ended_sessions.get(&session).unwrap_or(&0) + 1),
                    Some(None) => return Err(damaged("signed_out")),
                }
                self.sign_outs.edit_list(&ended.caller.clone(), |list| list.push(ended));
            }
            Record::Grant(grant) => self.put_grant(grant.into()),
            Record::SpentCode(code) => self.spent_codes.insert(code.grant.clone(), code),
            Record::Certificate(certificate) => {
                self.certificates.insert(certificate.name.clone(), certificate.into())
            }
            Record::AcmeAccount(account) => self.acme_accounts.insert(account.directory_url.clone(), account),
        }
        Ok(())
    }

    fn put_key(&mut self, key: Arc<MintedToken>) {
        let id = key.entry.hash.id();

        self.admin_keys.remove(&id);
        if key.entry.permissions.is_admin() {
            self.admin_keys.insert(id, key.clone());
        }
        self.keys.insert(id, key);
    }

    fn put_grant(&mut self, grant: Arc<Grant>) {
        let owner = grant.grantor.owner();
        if self.grant_owner(&grant.id).is_some_and(|earlier| earlier != owner) {
            self.remove(&RecordId::Grant(grant.id.clone()));
        }
        self.grants_by_owner.edit_list(&owner, |list| match list.iter_mut().find(|old| old.id == grant.id) {
            Some(old) => *old = grant.clone(),
            None => list.push(grant.clone()),
        });
        self.grants.insert(grant.id.as_str().into(), grant);
    }

    fn grant_owner(&self, id: &str) -> Option<String> {
        Some(self.grants.get(id)?.grantor.owner())
    }

    /// `None` if there was nothing to remove.
    fn remove(&mut self, id: &RecordId) -> Option<()> {
        match id {
            RecordId::Secret => None,
            RecordId::Key(id) => {
                let id = TokenId::parse(id.as_bytes())?;
                self.admin_keys.remove(&id);
                self.keys.remove(&id).map(drop)
            }
            RecordId::Account => self.account.take().map(drop),
            RecordId::SignOut(caller, session) => {
                let index =
                    self.sign_outs.list_of(caller).iter().position(|ended| ended.session == *session)?;
                self.sign_outs.edit_list(caller, |list| list.remove(index));
                let Some(session) = session.as_deref().and_then(parse_session) else {
                    return self.revoked_before.remove(caller).map(drop);
                };
                let others = self.ended_sessions.remove(&session)? - 1;
                (others > 0).then(|| self.ended_sessions.insert(session, others))
            }
            RecordId::Grant(id) => {
                self.grants_by_owner
                    .edit_list(&self.grant_owner(id)?, |list| list.retain(|grant| grant.id != *id));
                self.grants.remove(id.as_str()).map(drop)
            }
            RecordId::SpentCode(grant) => self.spent_codes.remove(grant).map(drop),
            RecordId::Certificate(name) => self.certificates.remove(name).map(drop),
            RecordId::AcmeAccount(url) => self.acme_accounts.remove(url).map(drop),
        }
    }
}

fn parse_session(digits: &str) -> Option<SessionId> {
    let mut session = SessionId::default();
    hex::decode_to_slice(digits, &mut session).ok().map(|()| session)
}

fn is_password_hash(text: &str) -> bool {
    text.starts_with("$argon2id$") && PasswordHash::new(text).is_ok_and(|parsed| parsed.hash.is_some())
}
