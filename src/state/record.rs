//! The records that make up the state, their ids, and an edit to one record.

use serde::{Deserialize, Serialize};

use super::state_file::SignOut;
use super::{Account, AcmeAccount, Certificate, Grant, KeyRecord, SpentCode};
use crate::credential::{TokenHash, TokenId};

/// One stored item. In a database, it is one row.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Record {
    Secret(String),
    Key(Box<KeyRecord>),
    Account(Account),
    SignOut(SignOut),
    Grant(Box<Grant>),
    SpentCode(SpentCode),
    Certificate(Box<Certificate>),
    AcmeAccount(AcmeAccount),
}

/// The primary key of a [`Record`].
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RecordId {
    Secret,
    Key(String),
    Account,
    /// The caller and the session.
    SignOut(String, Option<String>),
    Grant(String),
    SpentCode(String),
    Certificate(String),
    AcmeAccount(String),
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Edit {
    /// Inserts the record, or replaces the record with the same id.
    Put(Record),
    Remove(RecordId),
}

impl Record {
    pub fn id(&self) -> RecordId {
        match self {
            Self::Secret(_) => RecordId::Secret,
            Self::Key(key) => {
                let id = TokenHash::parse(&key.hash).map(|hash| hash.id().to_string());
                RecordId::Key(id.unwrap_or_default())
            }
            Self::Account(_) => RecordId::Account,
            Self::SignOut(sign_out) => sign_out.into(),
            Self::Grant(grant) => RecordId::Grant(grant.id.clone()),
            Self::SpentCode(code) => RecordId::SpentCode(code.grant.clone()),
            Self::Certificate(certificate) => RecordId::Certificate(certificate.name.clone()),
            Self::AcmeAccount(account) => RecordId::AcmeAccount(account.directory_url.clone()),
        }
    }
}

impl From<&SignOut> for RecordId {
    fn from(sign_out: &SignOut) -> Self {
        Self::SignOut(sign_out.caller.clone(), sign_out.session.clone())
    }
}

impl From<TokenId> for RecordId {
    fn from(id: TokenId) -> Self {
        Self::Key(id.to_string())
    }
}

impl From<KeyRecord> for Record {
    fn from(key: KeyRecord) -> Self {
        Self::Key(Box::new(key))
    }
}

impl From<Grant> for Record {
    fn from(grant: Grant) -> Self {
        Self::Grant(Box::new(grant))
    }
}
