//! A workload as the decision knows it. Only a JWT that has been verified before can be found here.

use std::hash::{DefaultHasher, Hash};
use std::sync::Arc;

use super::allow_rule::AllowRule;
use super::caches::{Caches, Workloads};
use super::jwt_cache::Verified;
use super::settings::Issuers;
use super::verify::verify_blocking;
use crate::auth::{
    Audience, Authenticator, AuthnResult, Caller, Credential, CredentialSource, DenyReason, RequestContext,
    Revalidated, Snapshot, authorizations,
};
use crate::credential::jwt::Jwt;
use crate::credential::{Session, TokenHash, redact};
use crate::message::Headers;
use crate::policy::Permissions;
use crate::util::time;

pub const MAX_JWT_LEN: usize = 16 * 1024;
const MAX_SUBJECT_LEN: usize = 200;

struct Workload {
    verified: Arc<Verified>,
    entry: Arc<AllowRule>,
    caches: Arc<Caches>,
}

impl Issuers {
    /// The first of the issuers' own headers that the request has, and its value unless it has several.
    pub(super) fn in_header<'a>(&'a self, headers: &'a Headers) -> Option<(&'a str, &'a [u8])> {
        let mut names = self.0.iter().filter_map(|issuer| issuer.header.as_deref());
        let name = names.find(|name| headers.all(name).next().is_some())?;
        let mut values = headers.all(name);
        let (first, second) = (values.next()?, values.next());
        Some((name, if second.is_none() { first.trim_ascii() } else { b"" }))
    }

    /// Whether the token claims to be from one of these issuers and for this gate.
    pub fn are_named_by(&self, token: &[u8]) -> bool {
        looks_like_jwt(token)
            && token.len() <= MAX_JWT_LEN
            && Jwt::parse(token).is_ok_and(|jwt| self.issuer_of(&jwt.claims).is_some())
    }
}

impl Caches {
    /// The rule that admits a verified JWT under this config. `header` is where the JWT came, unless as a Bearer.
    pub(super) fn rule_for<'a>(
        &self,
        issuers: &'a Issuers,
        verified: &Verified,
        header: Option<&str>,
    ) -> Option<&'a Arc<AllowRule>> {
        let issuer = issuers.issuer_of(&verified.claims)?;
        let is_trusted = self.keys_of(issuer).contains(&verified.signer)
            && (header.is_none() || header == issuer.header.as_deref());
        issuer.allow.iter().find(|rule| is_trusted && rule.fits(&verified.claims))
    }
}

impl Workloads {
    fn open(
        &self,
        issuers: &Issuers,
        token: &[u8],
        hash: &TokenHash,
        header: Option<&str>,
        now: u64,
    ) -> Option<Caller> {
        let verified =
            self.0.jwts.find(token).filter(|verified| verified.hash == *hash && now < verified.expires_at)?;
        let entry = self.0.rule_for(issuers, &verified, header)?.clone();
        Some(Caller::new(Arc::new(Workload { verified, entry, caches: self.0.clone() }), None))
    }
}

impl Authenticator for Workloads {
    fn authenticate_token(&self, ctx: &RequestContext<'_>, token: &[u8], hash: &TokenHash) -> Option<Caller> {
        let issuers = ctx.snapshot.config.extensions.get()?;
        let is_bearer = authorizations(ctx.client.headers, "bearer").any(|bearer| bearer == token);
        if is_bearer { self.open(issuers, token, hash, None, ctx.now) } else { None }
    }

    fn recognizes_bearer(&self, snapshot: &Snapshot, token: &[u8]) -> bool {
        snapshot.config.extensions.get::<Issuers>().is_some_and(|issuers| issuers.are_named_by(token))
    }

    fn authenticate_header(&self, ctx: &RequestContext<'_>) -> Option<AuthnResult> {
        let issuers = ctx.snapshot.config.extensions.get::<Issuers>()?;
        let (name, token) = issuers.in_header(ctx.client.headers)?;
        let caller = self.open(issuers, token, &TokenHash::of(token), Some(name), ctx.now);
        Some(
            caller
                .map(|caller| caller.with_source(CredentialSource::Proxy).into())
                .ok_or(DenyReason::InvalidToken),
        )
    }

    fn explain_jwt(&self, snapshot: &Snapshot, jwt: &[u8]) -> Option<Result<Caller, String>> {
        let issuers =
            snapshot.config.extensions.get_shared().unwrap_or_else(|| Arc::new(Issuers(Vec::new())));
        let open = |()| {
            self.open(&issuers, jwt, &TokenHash::of(jwt), None, time::now())
                .ok_or_else(|| "it has just expired".to_owned())
        };
        Some(verify_blocking(&self.0, &issuers, jwt).and_then(open))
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
        let entry = self.caches.rule_for(snapshot.config.extensions.get()?, &self.verified, None)?.clone();
        Some(Arc::new(Self { verified: self.verified.clone(), entry, caches: self.caches.clone() }))
    }

    fn hash_limit_key(&self, _: Option<&Permissions>, hasher: &mut DefaultHasher) {
        self.entry.identity.hash(hasher);
    }

    fn is_expired_for_stream(&self, _: Option<&[u8]>, now: u64) -> bool {
        now >= self.verified.expires_at
    }
}
