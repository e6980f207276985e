//! Finds the credential on a request, and checks it.

use http::HeaderValue;
use subtle::ConstantTimeEq;

use super::grants::Delegation;
use super::{Caller, Client, Snapshot, Subject, cookies, sso};
use crate::credential::{Purpose, Session, TokenCookie, TokenHash};
use crate::message::Headers;
use crate::policy::Role;
use crate::state::Account;

pub const API_KEY: &str = "x-api-key";

pub enum Presented {
    Nothing,
    /// A token in a header that is unknown or expired, or more than one.
    WrongHeader,
    DeadCookie,
    /// A good cookie of a user whom the config no longer lets in.
    Unlisted,
    Valid {
        caller: Caller,
        renewal: Option<HeaderValue>,
    },
}

/// The first kind of credential that is present decides; a wrong one does not fall through.
pub fn identify(snapshot: &Snapshot, client: &Client<'_>, now: u64) -> Presented {
    let api_keys = client.headers.all(API_KEY).map(<[u8]>::trim_ascii);
    let bearers = || bearers(client.headers).filter(|token| !belongs_to_upstream(snapshot, token));
    from_header(snapshot, client, api_keys, now)
        .or_else(|| from_header(snapshot, client, bearers(), now))
        .unwrap_or_else(|| from_cookie(snapshot, client, now))
}

/// Whether a header decides, so that the cookie plays no part.
pub fn has_header_token(snapshot: &Snapshot, headers: &Headers) -> bool {
    headers.has(API_KEY) || !authorization_is_foreign(snapshot, headers)
}

/// Whom to sign out. That includes a user whose cookie does not count just now, but might again.
pub fn cookie_holder(snapshot: &Snapshot, client: &Client<'_>, now: u64) -> Option<Caller> {
    if let Presented::Valid { caller, .. } = from_cookie(snapshot, client, now) {
        return Some(caller);
    }
    let (session, sso) = sso::open_cookie(snapshot, client, now)?;
    Some(Caller { subject: Subject::Sso(sso, Role::Read), session: Some(session) })
}

/// Whether a request's `Authorization` is none of the gate's business, and so goes on to the upstream.
pub fn authorization_is_foreign(snapshot: &Snapshot, headers: &Headers) -> bool {
    snapshot.open || bearers(headers).all(|token| belongs_to_upstream(snapshot, token))
}

fn belongs_to_upstream(snapshot: &Snapshot, token: &[u8]) -> bool {
    snapshot.config.upstream.own_authorization
        && !Purpose::AccessToken.could_be(token)
        && snapshot.token_by_hash(&TokenHash::of(token)).is_none()
}

fn bearers(headers: &Headers) -> impl Iterator<Item = &[u8]> {
    headers.all("authorization").filter_map(|field| {
        let (scheme, token) = field.split_at_checked("bearer".len())?;
        let is_bearer =
            scheme.eq_ignore_ascii_case(b"bearer") && token.first().is_none_or(u8::is_ascii_whitespace);
        is_bearer.then(|| token.trim_ascii())
    })
}

fn from_header<'a>(
    snapshot: &Snapshot,
    client: &Client<'_>,
    mut tokens: impl Iterator<Item = &'a [u8]>,
    now: u64,
) -> Option<Presented> {
    let token = tokens.next()?;
    let subject = match snapshot.live_token(&TokenHash::of(token), now) {
        Some(entry) => Some(Subject::Token(entry.clone())),
        None => Delegation::open(snapshot, token, now)
            .filter(|_| !client.is_forwarded_for_another_site())
            .map(Subject::Delegation),
    };
    let subject = subject.filter(|_| tokens.next().is_none());
    Some(
        subject.map_or(Presented::WrongHeader, |subject| valid(Caller { subject, session: None }, None, now)),
    )
}

fn from_cookie(snapshot: &Snapshot, client: &Client<'_>, now: u64) -> Presented {
    let mut values = cookies::values(client.headers, &snapshot.config.auth.session.cookie_name).peekable();
    if values.peek().is_none() {
        return Presented::Nothing;
    }
    let open = |value: &[u8]| {
        let (caller, renewal) = open_token_cookie(snapshot, client, value, now)
            .or_else(|| open_account_cookie(snapshot, client, value, now))?;
        let is_live = caller.session?.is_live(snapshot.config.auth.session.max_age, now)
            && !caller.has_signed_out(snapshot);
        is_live.then(|| valid(caller, renewal, now))
    };
    values.find_map(open).or_else(|| from_sso_cookie(snapshot, client, now)).unwrap_or(Presented::DeadCookie)
}

fn from_sso_cookie(snapshot: &Snapshot, client: &Client<'_>, now: u64) -> Option<Presented> {
    let (session, presented) = sso::open_cookie(snapshot, client, now)?;
    let current = sso::current(snapshot, &session, &presented, now)?;
    let Some(role) = sso::role_of(snapshot, &current.user) else { return Some(Presented::Unlisted) };
    let is_outdated = current.revision > presented.revision;
    let renewal = is_outdated.then(|| current.cookie(snapshot, client, session.renewed(now))).flatten();
    Some(valid(Caller { subject: Subject::Sso(current, role), session: Some(session) }, renewal, now))
}

fn valid(caller: Caller, renewal: Option<HeaderValue>, now: u64) -> Presented {
    if let Subject::Token(entry) = &caller.subject {
        entry.note_use(now);
    }
    Presented::Valid { caller, renewal }
}

/// Whom a genuine cookie names, and its renewal if one is due.
type Opened = Option<(Caller, Option<HeaderValue>)>;

fn open_token_cookie(snapshot: &Snapshot, client: &Client<'_>, value: &[u8], now: u64) -> Opened {
    let settings = &snapshot.config.auth.session;
    let (id, sealed) = TokenCookie::split(value)?;
    let entry = snapshot.live_token_by_id(id, now)?;
    let cookie = TokenCookie::open(sealed, &entry.hash, &settings.secrets)?;
    let is_due = cookie.session.is_due_for_renewal(settings.max_age, now);
    let renewal = is_due.then(|| cookies::grant(client, &cookie.seal(&entry.hash, &settings.secrets, now)));
    Some((
        Caller { subject: Subject::Token(entry.clone()), session: Some(cookie.session) },
        renewal.flatten(),
    ))
}

fn open_account_cookie(snapshot: &Snapshot, client: &Client<'_>, value: &[u8], now: u64) -> Opened {
    let (session, generation) = snapshot.secrets().open_session(Purpose::AccountCookie, value)?;
    let account =
        snapshot.account().filter(|account| account.generation.as_bytes().ct_eq(&generation).into())?;
    let is_due = session.is_due_for_renewal(snapshot.config.auth.session.max_age, now);
    let renewal = is_due.then(|| account_cookie(snapshot, client, account, session.renewed(now)));
    Some((Caller { subject: Subject::Account(account.clone()), session: Some(session) }, renewal.flatten()))
}

/// The `Set-Cookie` that signs a browser in to the account.
pub fn account_cookie(
    snapshot: &Snapshot,
    client: &Client<'_>,
    account: &Account,
    session: Session,
) -> Option<HeaderValue> {
    cookies::grant(
        client,
        &snapshot.secrets().seal_session(Purpose::AccountCookie, session, account.generation.as_bytes())?,
    )
}
