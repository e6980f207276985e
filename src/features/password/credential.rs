//! The account as the decision knows it, and its cookie.

use std::sync::Arc;

use subtle::ConstantTimeEq;

use crate::credential::{Purpose, Session, TokenHash};
use crate::decision::{
    Caller, Client, Credential, Grounds, Identified, Refreshed, Refusal, Site, Snapshot, cookies,
};
use crate::policy::Role;
use crate::reply::LOGIN;
use crate::state::Account;

const ACCOUNT_COOKIE: Purpose = Purpose { prefix: "pw.", info: "tokengate password cookie v1" };

pub const SETUP_REQUIRED: Refusal = Refusal::Other(&Grounds {
    code: "setup_required",
    message: "The admin account is not set up yet; open the sign-in page to do that.",
    knows_the_caller: false,
});

impl Credential for Account {
    fn name(&self) -> &str {
        &self.username
    }

    fn id(&self) -> String {
        self.id.clone()
    }

    fn role(&self) -> Role {
        Role::Admin
    }

    fn on_terms_of(&self, snapshot: &Snapshot, _: Option<&Session>, _: u64) -> Refreshed {
        Some(account(snapshot).filter(|current| current.generation == self.generation)?.clone())
    }

    fn follows_snapshot_alone(&self) -> bool {
        true
    }
}

pub fn account(snapshot: &Snapshot) -> Option<&Arc<Account>> {
    snapshot.stored.account.as_ref().filter(|_| snapshot.config.features.password.enabled)
}

pub fn needs_setup(snapshot: &Snapshot) -> bool {
    snapshot.config.features.password.enabled && snapshot.stored.account.is_none()
}

pub fn setup_required(snapshot: &Snapshot, reason: Refusal) -> Option<Refusal> {
    (matches!(reason, Refusal::NoCredential | Refusal::DeadCookie) && needs_setup(snapshot))
        .then_some(SETUP_REQUIRED)
}

/// Derived from the state's secret, so that every instance that shares it prints and accepts the same.
pub fn setup_code(snapshot: &Snapshot) -> String {
    let digest = TokenHash::of(format!("setup code {}", snapshot.stored.secret).as_bytes());
    hex::encode(&digest.as_bytes()[..10])
}

pub fn announce(snapshot: &Snapshot) {
    if needs_setup(snapshot) {
        let (login, code) = (Site::home(&snapshot.config).link(LOGIN), setup_code(snapshot));
        tracing::warn!(setupCode = code, "the account is not set up yet; open {login} and give this code");
    }
}

pub fn open_cookie(snapshot: &Snapshot, client: &Client<'_>, value: &[u8], now: u64) -> Option<Identified> {
    let (session, generation) = snapshot.secrets().open_session(ACCOUNT_COOKIE, value)?;
    let account =
        account(snapshot).filter(|account| account.generation.as_bytes().ct_eq(&generation).into())?;
    let is_due = session.is_due_for_renewal(snapshot.config.auth.session.max_age, now);
    let cookie = is_due.then(|| signed_in(snapshot, client, account.clone(), session.renewed(now)).cookie);
    Some(Identified { caller: Caller::new(account.clone(), Some(session)), cookie: cookie.flatten() })
}

pub fn signed_in(
    snapshot: &Snapshot,
    client: &Client<'_>,
    account: Arc<Account>,
    session: Session,
) -> Identified {
    let sealed = snapshot.secrets().seal_session(ACCOUNT_COOKIE, session, account.generation.as_bytes());
    Identified {
        caller: Caller::new(account, Some(session)),
        cookie: sealed.and_then(|value| cookies::grant(client, &value)),
    }
}
