//! Finds the credential on a request, and checks it.

use std::sync::Arc;

use super::carriers::{authorizations, basic_tokens};
use super::{Caller, Carrier, Client, Identified, Presented, Question, Refusal, Snapshot, cookies};
use crate::config::{API_KEY, Service};
use crate::credential::{TokenCookie, TokenHash};
use crate::features::credentials as others;
use crate::message::Headers;
use crate::policy::TokenEntry;

/// The first kind of credential that is present decides; a wrong one does not fall through.
pub fn identify(snapshot: &Snapshot, question: &Question, client: &Client<'_>, now: u64) -> Presented {
    let (service, headers) = (question.service(&snapshot.config), client.headers);
    let named =
        |name| from_header(snapshot, client, headers.all(name).map(<[u8]>::trim_ascii), Carrier::Header, now);
    let bearers = || authorizations(headers, "bearer").filter(|token| !belongs_to(service, snapshot, token));
    token_headers(service)
        .find_map(named)
        .or_else(|| from_header(snapshot, client, bearers(), Carrier::Header, now))
        .or_else(|| from_header(snapshot, client, basic_tokens(snapshot, headers), Carrier::Basic, now))
        .or_else(|| question.url_token.as_deref().map(|hash| from_url(snapshot, hash, now)))
        .or_else(|| others::from_proxy(snapshot, client, now))
        .unwrap_or_else(|| from_cookie(snapshot, client, now))
}

/// The headers that hold nothing but a token.
pub fn token_headers(service: &Service) -> impl Iterator<Item = &str> {
    std::iter::once(API_KEY).chain(service.manners.token_headers.iter().map(String::as_str))
}

/// Whether a request's `Authorization` is none of the gate's business, and so goes on to the upstream.
pub fn authorization_is_foreign(snapshot: &Snapshot, service: &Service, headers: &Headers) -> bool {
    let is_usual_bearer = headers.get("authorization").is_some_and(|first| first.starts_with(b"Bearer "))
        && !service.upstream.own_authorization;
    snapshot.open
        || (!is_usual_bearer
            && authorizations(headers, "bearer").all(|token| belongs_to(service, snapshot, token))
            && basic_tokens(snapshot, headers).next().is_none())
}

fn belongs_to(service: &Service, snapshot: &Snapshot, token: &[u8]) -> bool {
    service.upstream.own_authorization
        && !others::could_be_bearer(snapshot, token)
        && snapshot.token_by_hash(&TokenHash::of(token)).is_none()
}

fn from_header(
    snapshot: &Snapshot,
    client: &Client<'_>,
    mut tokens: impl Iterator<Item = impl AsRef<[u8]>>,
    carrier: Carrier,
    now: u64,
) -> Option<Presented> {
    let token = tokens.next()?;
    if tokens.next().is_some() {
        return Some(Err(Refusal::WrongToken));
    }
    let hash = TokenHash::of(token.as_ref());
    let caller = match snapshot.token_by_hash(&hash) {
        Some(entry) => holder_of(entry, now),
        None => {
            others::open_bearer(snapshot, client, (token.as_ref(), &hash), now).ok_or(Refusal::WrongToken)
        }
    };
    Some(caller.map(|caller| Identified { caller: caller.carried_by(carrier), cookie: None }))
}

fn from_url(snapshot: &Snapshot, hash: &TokenHash, now: u64) -> Presented {
    let entry = snapshot.token_by_hash(hash).ok_or(Refusal::WrongToken)?;
    let caller = if entry.in_url { holder_of(entry, now)? } else { Err(Refusal::NotForUrls(hash.id()))? };
    Ok(Identified { caller: caller.carried_by(Carrier::Url), cookie: None })
}

fn holder_of(entry: &Arc<TokenEntry>, now: u64) -> Result<Caller, Refusal> {
    if !entry.is_live(now) {
        return Err(Refusal::Expired(entry.hash.id()));
    }
    entry.note_use(now);
    Ok(Caller::new(entry.clone(), None))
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
