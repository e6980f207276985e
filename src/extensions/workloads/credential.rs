//! A workload as the decision knows it. Only a JWT that has been verified before can be found here.

use std::hash::{DefaultHasher, Hash};
use std::sync::Arc;

use super::allow_rule::AllowRule;
use super::jwt_cache::Verified;
use super::settings::Workloads;
use crate::auth::{
    Audience, Authenticated, AuthnResult, Caller, Credential, CredentialSource, DenyReason, Revalidated,
    Snapshot, authorizations,
};
use crate::credential::jwt::Jwt;
use crate::credential::{Session, TokenHash, redact};
use crate::message::Headers;
use crate::policy::Permissions;

pub const MAX_JWT_LEN: usize = 16 * 1024;
const MAX_SUBJECT_LEN: usize = 200;

struct Workload {
    verified: Arc<Verified>,
    entry: Arc<AllowRule>,
}

impl Workloads {
    /// The entry that lets it in, on this config's terms. `header` is where it came, unless as a Bearer.
    pub(super) fn entry_for(&self, verified: &Verified, header: Option<&str>) -> Option<&Arc<AllowRule>> {
        let issuer = self.issuer_of(&verified.claims)?;
        let holds = issuer.keys.current.load().contains(&verified.signer)
            && (header.is_none() || header == issuer.header.as_deref());
        issuer.allow.iter().find(|entry| holds && entry.fits(&verified.claims))
    }

    /// The first of the issuers' own headers that the request has, and its value unless it has several.
    pub(super) fn in_header<'a>(&'a self, headers: &'a Headers) -> Option<(&'a str, &'a [u8])> {
        let name = self
            .issuers
            .iter()
            .filter_map(|issuer| issuer.header.as_deref())
            .find(|name| headers.all(name).next().is_some())?;
        let mut values = headers.all(name);
        Some((name, values.next().filter(|_| values.next().is_none()).unwrap_or_default().trim_ascii()))
    }

    pub(super) fn open(
        &self,
        token: &[u8],
        hash: &TokenHash,
        header: Option<&str>,
        now: u64,
    ) -> Option<Caller> {
        let verified =
            self.cache.find(token).filter(|verified| verified.hash == *hash && now < verified.expires_at)?;
        let entry = self.entry_for(&verified, header)?.clone();
        Some(Caller::new(Arc::new(Workload { verified, entry }), None))
    }

    pub fn open_bearer(
        &self,
        headers: &Headers,
        (token, hash): (&[u8], &TokenHash),
        now: u64,
    ) -> Option<Caller> {
        let is_bearer = || authorizations(headers, "bearer").any(|bearer| bearer == token);
        (!self.issuers.is_empty() && is_bearer()).then(|| self.open(token, hash, None, now))?
    }

    pub fn identify_by_header(&self, headers: &Headers, now: u64) -> Option<AuthnResult> {
        let (name, token) = self.in_header(headers)?;
        let caller = self.open(token, &TokenHash::of(token), Some(name), now).ok_or(DenyReason::InvalidToken);
        Some(caller.map(|caller| Authenticated {
            caller: caller.with_source(CredentialSource::Proxy),
            cookie: None,
        }))
    }

    /// Whether it claims to be from an issuer and for this gate.
    pub fn are_named_by(&self, token: &[u8]) -> bool {
        !self.issuers.is_empty()
            && looks_like_jwt(token)
            && token.len() <= MAX_JWT_LEN
            && Jwt::parse(token).is_ok_and(|jwt| self.issuer_of(&jwt.claims).is_some())
    }
}

/// Its header is a JSON object, which in base64 starts so.
pub fn looks_like_jwt(token: &[u8]) -> bool {
    token.starts_with(b"ey") || token.starts_with(b"ew")
}

impl Credential for Workload {
    fn name(&self) -> &str {
        &self.entry.label
    }

    fn id(&self) -> String {
        let subject = redact(self.verified.claims["sub"].as_str().unwrap_or(&self.entry.label));
        "jwt:".chars().chain(subject.chars().take(MAX_SUBJECT_LEN)).collect()
    }

    fn permissions(&self) -> &[Permissions] {
        std::slice::from_ref(&self.entry.permissions)
    }

    fn audience(&self) -> Option<&Audience> {
        None
    }

    fn revalidate(&self, snapshot: &Snapshot, _: Option<&Session>, _: u64) -> Revalidated {
        let entry = snapshot.config.features.workloads.entry_for(&self.verified, None)?.clone();
        Some(Arc::new(Self { verified: self.verified.clone(), entry }))
    }

    fn hash_limit_key(&self, _: Option<&Permissions>, hasher: &mut DefaultHasher) {
        self.entry.identity.hash(hasher);
    }

    fn is_expired_for_stream(&self, _: Option<&[u8]>, now: u64) -> bool {
        now >= self.verified.expires_at
    }
}
