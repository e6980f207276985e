//! Finds the credential on a request, and checks it.

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::{Caller, Client, Snapshot, Subject, cookies};
use crate::credential::{TokenCookie, TokenHash};

pub const API_KEY: HeaderName = HeaderName::from_static("x-api-key");

pub enum Presented {
    Nothing,
    /// A token in a header that is unknown or expired, or more than one.
    WrongHeader,
    DeadCookie,
    Valid {
        caller: Caller,
        renewal: Option<HeaderValue>,
    },
}

/// The first kind of credential that is present decides; a wrong one does not fall through.
pub fn identify(snapshot: &Snapshot, client: &Client<'_>, now: u64) -> Presented {
    let api_keys = client.headers.get_all(API_KEY).iter().map(|key| key.as_bytes().trim_ascii());
    let bearers = || bearers(client.headers).filter(|token| !belongs_to_upstream(snapshot, token));
    from_header(snapshot, api_keys, now)
        .or_else(|| from_header(snapshot, bearers(), now))
        .unwrap_or_else(|| from_cookie(snapshot, client, now))
}

/// Whether a request's `Authorization` is none of the gate's business, and so goes on to the upstream.
pub fn authorization_is_foreign(snapshot: &Snapshot, headers: &HeaderMap) -> bool {
    snapshot.open || bearers(headers).all(|token| belongs_to_upstream(snapshot, token))
}

fn belongs_to_upstream(snapshot: &Snapshot, token: &[u8]) -> bool {
    snapshot.config.upstream.own_authorization && snapshot.token_by_hash(&TokenHash::of(token)).is_none()
}

fn bearers(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    headers.get_all(AUTHORIZATION).iter().filter_map(|field| {
        let (scheme, token) = field.as_bytes().split_at_checked("bearer".len())?;
        let is_bearer =
            scheme.eq_ignore_ascii_case(b"bearer") && token.first().is_none_or(u8::is_ascii_whitespace);
        is_bearer.then(|| token.trim_ascii())
    })
}

fn from_header<'a>(
    snapshot: &Snapshot,
    mut tokens: impl Iterator<Item = &'a [u8]>,
    now: u64,
) -> Option<Presented> {
    let token = tokens.next()?;
    let entry = snapshot.live_token(&TokenHash::of(token), now).filter(|_| tokens.next().is_none());
    Some(entry.map_or(Presented::WrongHeader, |entry| {
        entry.note_use(now);
        Presented::Valid {
            caller: Caller { subject: Subject::Token(entry.clone()), session: None },
            renewal: None,
        }
    }))
}

fn from_cookie(snapshot: &Snapshot, client: &Client<'_>, now: u64) -> Presented {
    let mut values = cookies::values(client.headers, &snapshot.config.auth.session.cookie_name).peekable();
    if values.peek().is_none() {
        return Presented::Nothing;
    }
    values.find_map(|value| open_token_cookie(snapshot, client, value, now)).unwrap_or(Presented::DeadCookie)
}

fn open_token_cookie(snapshot: &Snapshot, client: &Client<'_>, value: &[u8], now: u64) -> Option<Presented> {
    let settings = &snapshot.config.auth.session;
    let (id, sealed) = TokenCookie::split(value)?;
    let entry = snapshot.token_by_id(id).filter(|entry| entry.is_live(now))?;
    let cookie = TokenCookie::open(sealed, &entry.hash, &settings.secrets)?;
    if !cookie.session.is_live(settings.max_age, now) {
        return None;
    }
    entry.note_use(now);
    let is_due = cookie.session.is_due_for_renewal(settings.max_age, now);
    let renewal =
        is_due.then(|| cookies::grant(client, &cookie.seal(&entry.hash, &settings.secrets, now))).flatten();
    let caller = Caller { subject: Subject::Token(entry.clone()), session: Some(cookie.session) };
    Some(Presented::Valid { caller, renewal })
}
