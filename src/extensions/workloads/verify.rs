//! Verifies a JWT that is not yet cached before its request is authenticated, off the worker threads.

use std::sync::Arc;

use tokio::task::spawn_blocking;

use super::caches::{Caches, VerifiedJwt, Workloads};
use super::credential::{MAX_JWT_LEN, looks_like_jwt};
use super::jwks_cache::JwksCache;
use super::settings::Issuers;
use crate::auth::{RequestContext, authorizations};
use crate::credential::TokenHash;
use crate::credential::jwt::{BadSignature, Jwt, quote};
use crate::pipeline::{Filter, PreAuthFuture};
use crate::runtime::{Actor, Runtime};
use crate::util::time;

/// A JWT to verify.
#[derive(Clone)]
struct Candidate {
    token: Arc<[u8]>,
    /// The header that carried it. `None` for a Bearer.
    header: Option<Arc<str>>,
}

impl Candidate {
    fn new(token: &[u8], header: Option<&str>) -> Self {
        Self { token: token.into(), header: header.map(Into::into) }
    }
}

struct Rejection {
    reason: String,
    /// Set if refetching these keys might make the JWT valid.
    keys: Option<Arc<JwksCache>>,
}

impl From<String> for Rejection {
    fn from(reason: String) -> Self {
        Self { reason, keys: None }
    }
}

impl Filter for Workloads {
    /// `None` if the request has no JWT that is still to be verified.
    fn before_auth(&self, runtime: &Runtime, ctx: &RequestContext<'_>) -> Option<PreAuthFuture> {
        let (snapshot, headers) = (ctx.snapshot, ctx.client.headers);
        let issuers = snapshot.config.extensions.get::<Issuers>()?;
        let is_known = |&(header, token): &(Option<&str>, &[u8])| {
            let live = self.0.jwts.find(token).filter(|verified| ctx.now < verified.expires_at);
            live.is_some_and(|verified| self.0.rule_for(issuers, &verified, header).is_some())
        };
        // A service may use JWTs of its own, and a gate token may look like a JWT.
        let has_own = || snapshot.config.services.iter().any(|service| service.upstream.own_authorization);
        let is_another_kind = |&(header, token): &(Option<&str>, &[u8])| {
            header.is_none()
                && (snapshot.token_by_hash(&TokenHash::of(token)).is_some()
                    || (has_own() && !issuers.recognize(token)))
        };
        let bearer = authorizations(headers, "bearer").next().filter(|token| looks_like_jwt(token));
        let in_header = issuers.in_header(headers).map(|(name, token)| (Some(name), token));
        let presented = bearer.map(|token| (None, token)).into_iter().chain(in_header);
        let new = presented.filter(|presented| !is_known(presented) && !is_another_kind(presented));
        let candidates: Vec<_> = new.map(|(header, token)| Candidate::new(token, header)).collect();
        if candidates.is_empty() {
            return None;
        }
        let (runtime, caches, address) = (runtime.clone(), self.0.clone(), ctx.client.address());
        let issuers = snapshot.config.extensions.get_shared()?;
        Some(Box::pin(async move {
            for candidate in candidates {
                if let Err(reason) = verify(&caches, &issuers, candidate).await {
                    runtime.audit.record_limited("jwt_refused", &Actor::new(None, address), || reason);
                }
            }
        }))
    }
}

/// For `explain`, which has no async runtime.
pub fn verify_blocking(caches: &Arc<Caches>, issuers: &Arc<Issuers>, token: &[u8]) -> Result<(), String> {
    let executor = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let candidate = Candidate::new(token, None);
    executor.map_err(|error| error.to_string())?.block_on(verify(caches, issuers, candidate))
}

async fn verify(caches: &Arc<Caches>, issuers: &Arc<Issuers>, candidate: Candidate) -> Result<(), String> {
    let attempt = async || {
        let permit = caches.jwts.verify_slot.clone().acquire_owned().await;
        let (caches, issuers, candidate) = (caches.clone(), issuers.clone(), candidate.clone());
        let checked = spawn_blocking(move || {
            // Held until the check ends, even if the request is cancelled.
            let _permit = permit;
            caches.check(&issuers, &candidate)
        })
        .await;
        checked.unwrap_or_else(|_| Err("the gate is stopping".to_owned().into()))
    };
    match attempt().await {
        Err(Rejection { reason, keys: Some(keys) }) => match (keys.renew().await, keys.failure()) {
            (true, _) => attempt().await.map_err(|rejection| rejection.reason),
            (false, Some(failure)) => Err(format!("{reason}; its keys cannot be fetched: {failure}")),
            (false, None) => Err(reason),
        },
        checked => checked.map_err(|rejection| rejection.reason),
    }
}

impl Caches {
    /// Verifies a JWT, and caches it only if an allow rule matches, so that an outsider's JWTs cannot evict others.
    fn check(&self, issuers: &Issuers, Candidate { token, header }: &Candidate) -> Result<(), Rejection> {
        if token.len() > MAX_JWT_LEN {
            return Err("it is longer than 16 KiB".to_owned().into());
        }
        let jwt = Jwt::parse(token).map_err(String::from)?;
        let issuer = issuers.issuer_of(&jwt.claims).ok_or_else(|| {
            let (name, audience) = (&jwt.claims["iss"], &jwt.claims["aud"]);
            match issuers.0.iter().find(|issuer| *name == issuer.name) {
                Some(issuer) => format!("its aud is {}, not {:?}", quote(audience), issuer.audience),
                None => format!("its iss is {}, which is not in auth.issuers", quote(name)),
            }
        })?;
        if let Some(header) = header.as_deref().filter(|&header| Some(header) != issuer.header.as_deref()) {
            return Err(format!("{header} is not the header of its issuer").into());
        }
        let expires_at = jwt.check_times(time::now(), 0)?;
        let signer = self.keys_of(issuer).verify(&jwt).cloned().map_err(|bad| {
            let keys = match (&bad, self.jwks_of(issuer)) {
                (BadSignature::UnknownKey(_), jwks) => jwks,
                // The issuer may have replaced a key under its old id. A forgery is more likely, so the request does not wait.
                (BadSignature::Mismatch, Some(jwks)) => {
                    jwks.request_fetch();
                    None
                }
                _ => None,
            };
            Rejection { keys, reason: bad.to_string() }
        })?;
        let mismatches = issuer.allow.iter().map(|rule| (rule.mismatches(&jwt.claims), &rule.label));
        match mismatches.min_by_key(|(mismatches, _)| mismatches.len()) {
            None => Err("its issuer's allow list is empty".to_owned().into()),
            Some((mismatches, label)) if !mismatches.is_empty() => {
                let mismatches = mismatches.join(", and ");
                Err(format!("it matches no allow entry; for the closest, {label:?}, {mismatches}").into())
            }
            Some(_) => {
                let verified =
                    VerifiedJwt { hash: TokenHash::of(token), claims: jwt.claims, expires_at, signer };
                self.jwts.insert(token, Arc::new(verified));
                Ok(())
            }
        }
    }
}
