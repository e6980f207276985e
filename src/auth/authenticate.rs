//! Finds the credential on a request, and checks it.

use std::sync::Arc;

use super::extract::basic_tokens;
use super::{
    AccessRequest, Authenticated, AuthnResult, Caller, ClientInfo, CredentialSource, DenyReason, Snapshot,
    authorizations, cookies,
};
use crate::config::{API_KEY, Service};
use crate::credential::{TokenCookie, TokenHash};
use crate::extensions::credentials as others;
use crate::message::Headers;
use crate::policy::TokenEntry;

/// The first kind of credential that is present decides; a wrong one does not fall through.
pub fn authenticate(
    snapshot: &Snapshot,
    request: &AccessRequest,
    client: &ClientInfo<'_>,
    now: u64,
) -> AuthnResult {
    let (service, headers) = (request.service(&snapshot.config), client.headers);
    let named = |name| {
        from_header(
            snapshot,
            client,
            headers.all(name).map(<[u8]>::trim_ascii),
            CredentialSource::Header,
            now,
        )
    };
    let bearers = || authorizations(headers, "bearer").filter(|token| !belongs_to(service, snapshot, token));
    token_headers(service)
        .find_map(named)
        .or_else(|| from_header(snapshot, client, bearers(), CredentialSource::Header, now))
        .or_else(|| {
            from_header(snapshot, client, basic_tokens(snapshot, headers), CredentialSource::Basic, now)
        })
        .or_else(|| request.url_token.as_deref().map(|hash| from_url(snapshot, hash, now)))
        .or_else(|| others::from_proxy(snapshot, client, now))
        .unwrap_or_else(|| from_cookie(snapshot, client, now))
}

/// The headers that hold nothing but a token.
pub fn token_headers(service: &Service) -> impl Iterator<Item = &str> {
    std::iter::once(API_KEY).chain(service.compat.token_headers.iter().map(String::as_str))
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
    client: &ClientInfo<'_>,
    mut tokens: impl Iterator<Item = impl AsRef<[u8]>>,
    source: CredentialSource,
    now: u64,
) -> Option<AuthnResult> {
    let token = tokens.next()?;
    if tokens.next().is_some() {
        return Some(Err(DenyReason::InvalidToken));
    }
    let hash = TokenHash::of(token.as_ref());
    let caller = match snapshot.token_by_hash(&hash) {
        Some(entry) => holder_of(entry, now),
        None => others::open_bearer(snapshot, client, (token.as_ref(), &hash), now)
            .ok_or(DenyReason::InvalidToken),
    };
    Some(caller.map(|caller| Authenticated { caller: caller.with_source(source), cookie: None }))
}

fn from_url(snapshot: &Snapshot, hash: &TokenHash, now: u64) -> AuthnResult {
    let entry = snapshot.token_by_hash(hash).ok_or(DenyReason::InvalidToken)?;
    let caller = if entry.permissions.in_url {
        holder_of(entry, now)?
    } else {
        Err(DenyReason::NotForUrls(hash.id()))?
    };
    Ok(Authenticated { caller: caller.with_source(CredentialSource::Url), cookie: None })
}

fn holder_of(entry: &Arc<TokenEntry>, now: u64) -> Result<Caller, DenyReason> {
    if !entry.is_live(now) {
        return Err(DenyReason::Expired(entry.hash.id()));
    }
    entry.touch(now);
    Ok(Caller::new(entry.clone(), None))
}

pub fn from_cookie(snapshot: &Snapshot, client: &ClientInfo<'_>, now: u64) -> AuthnResult {
    let settings = &snapshot.config.auth.session;
    let mut values = cookies::values(client.headers, &settings.cookie_name).peekable();
    values.peek().ok_or(DenyReason::NoCredential)?;
    let open = |value: &[u8]| {
        let opened = open_token_cookie(snapshot, client, value, now)
            .or_else(|| others::open_cookie(snapshot, client, value, now))?;
        let is_live =
            opened.caller.session?.is_live(settings.max_age, now) && !opened.caller.has_signed_out(snapshot);
        opened.caller.downcast_ref::<TokenEntry>().filter(|_| is_live).inspect(|entry| entry.touch(now));
        is_live.then_some(opened)
    };
    let found = values.find_map(open).map(Ok).or_else(|| others::from_cookies(snapshot, client, now));
    found.unwrap_or(Err(DenyReason::InvalidSession))
}

fn open_token_cookie(
    snapshot: &Snapshot,
    client: &ClientInfo<'_>,
    value: &[u8],
    now: u64,
) -> Option<Authenticated> {
    let settings = &snapshot.config.auth.session;
    let (id, sealed) = TokenCookie::split(value)?;
    let entry = snapshot.live_token_by_id(id, now)?;
    let cookie = TokenCookie::open(sealed, &entry.hash, &settings.secrets)?;
    let is_due = cookie.session.is_due_for_renewal(settings.max_age, now);
    let renewal = is_due.then(|| cookies::set(client, &cookie.seal(&entry.hash, &settings.secrets, now)));
    Some(Authenticated {
        caller: Caller::new(entry.clone(), Some(cookie.session)),
        cookie: renewal.flatten(),
    })
}
