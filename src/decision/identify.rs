//! Finds the credential on a request, and checks it.

use super::{Caller, Client, Identified, Presented, Refusal, Snapshot, cookies};
use crate::config::Service;
use crate::credential::{TokenCookie, TokenHash};
use crate::features::credentials as others;
use crate::message::Headers;
use crate::policy::TokenEntry;

pub const API_KEY: &str = "x-api-key";

/// The first kind of credential that is present decides; a wrong one does not fall through.
pub fn identify(snapshot: &Snapshot, service: &Service, client: &Client<'_>, now: u64) -> Presented {
    let api_keys = client.headers.all(API_KEY).map(<[u8]>::trim_ascii);
    let bearers = || bearers(client.headers).filter(|token| !belongs_to(service, snapshot, token));
    from_header(snapshot, client, api_keys, now)
        .or_else(|| from_header(snapshot, client, bearers(), now))
        .unwrap_or_else(|| from_cookie(snapshot, client, now))
}

/// Whether a request's `Authorization` is none of the gate's business, and so goes on to the upstream.
pub fn authorization_is_foreign(snapshot: &Snapshot, service: &Service, headers: &Headers) -> bool {
    snapshot.open || bearers(headers).all(|token| belongs_to(service, snapshot, token))
}

fn belongs_to(service: &Service, snapshot: &Snapshot, token: &[u8]) -> bool {
    service.upstream.own_authorization
        && !others::could_be_bearer(token)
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
    let is_alone = tokens.next().is_none();
    let caller = match snapshot.live_token(&TokenHash::of(token), now).filter(|_| is_alone) {
        Some(entry) => {
            entry.note_use(now);
            Some(Caller::new(entry.clone(), None))
        }
        None => others::open_bearer(snapshot, client, token, now).filter(|_| is_alone),
    };
    Some(caller.map(|caller| Identified { caller, cookie: None }).ok_or(Refusal::WrongToken))
}

pub fn from_cookie(snapshot: &Snapshot, client: &Client<'_>, now: u64) -> Presented {
    let settings = &snapshot.config.auth.session;
    let mut values = cookies::values(client.headers, &settings.cookie_name).peekable();
    values.peek().ok_or(Refusal::NoCredential)?;
    let open = |value: &[u8]| {
        let opened = open_token_cookie(snapshot, client, value, now)
            .or_else(|| others::open_cookie(snapshot, client, value, now))?;
        let is_live =
            opened.caller.session?.is_live(settings.max_age, now) && !opened.caller.has_signed_out(snapshot);
        opened.caller.of_kind::<TokenEntry>().filter(|_| is_live).inspect(|entry| entry.note_use(now));
        is_live.then_some(opened)
    };
    let found = values.find_map(open).map(Ok).or_else(|| others::from_cookies(snapshot, client, now));
    found.unwrap_or(Err(Refusal::DeadCookie))
}

fn open_token_cookie(snapshot: &Snapshot, client: &Client<'_>, value: &[u8], now: u64) -> Option<Identified> {
    let settings = &snapshot.config.auth.session;
    let (id, sealed) = TokenCookie::split(value)?;
    let entry = snapshot.live_token_by_id(id, now)?;
    let cookie = TokenCookie::open(sealed, &entry.hash, &settings.secrets)?;
    let is_due = cookie.session.is_due_for_renewal(settings.max_age, now);
    let renewal = is_due.then(|| cookies::grant(client, &cookie.seal(&entry.hash, &settings.secrets, now)));
    Some(Identified { caller: Caller::new(entry.clone(), Some(cookie.session)), cookie: renewal.flatten() })
}
