//! Verifies a new JWT before its request is judged, away from the threads that serve requests.

use std::sync::Arc;

use tokio::task::spawn_blocking;

use super::caches::{Caches, Workloads};
use super::credential::{MAX_JWT_LEN, looks_like_jwt};
use super::jwks_cache::JwksCache;
use super::jwt_cache::Verified;
use super::settings::Issuers;
use crate::auth::{RequestContext, authorizations};
use crate::credential::TokenHash;
use crate::credential::jwt::{BadSignature, Jwt, quote};
use crate::pipeline::{Filter, PreAuthFuture};
use crate::runtime::{Actor, Runtime};
use crate::util::time;

/// A JWT, and the header that it came in unless it was a Bearer.
#[derive(Clone)]
struct Candidate(Arc<[u8]>, Option<Arc<str>>);

struct Rejection {
    why: String,
    /// Set if newer ones of these might accept it.
    keys: Option<Arc<JwksCache>>,
}

impl From<String> for Rejection {
    fn from(why: String) -> Self {
        Self { why, keys: None }
    }
}

impl Filter for Workloads {
    /// `None` if the request has no JWT that is still to be verified.
    fn before_auth(&self, runtime: &Runtime, ctx: &RequestContext<'_>) -> Option<PreAuthFuture> {
        let (snapshot, headers) = (ctx.snapshot, ctx.client.headers);
        let issuers = snapshot.config.extensions.get::<Issuers>()?;
        let is_known = |&(header, token): &(Option<&str>, &[u8])| {
            let found = self.0.jwts.find(token);
            found.is_some_and(|verified| {
                ctx.now < verified.expires_at && self.0.rule_for(issuers, &verified, header).is_some()
            })
        };
        // A service may have JWTs of its own, and a token of the gate's may look like one.
        let has_own = || snapshot.config.services.iter().any(|service| service.upstream.own_authorization);
        let is_another_kind = |&(header, token): &(Option<&str>, &[u8])| {
            header.is_none()
                && (snapshot.token_by_hash(&TokenHash::of(token)).is_some()
                    || (has_own() && !issuers.are_named_by(token)))
        };
        let bearer = authorizations(headers, "bearer").next().filter(|token| looks_like_jwt(token));
        let carried = bearer
            .map(|token| (None, token))
            .into_iter()
            .chain(issuers.in_header(headers).map(|(name, token)| (Some(name), token)));
        let new = carried.filter(|carried| !is_known(carried) && !is_another_kind(carried));
        let candidates: Vec<Candidate> =
            new.map(|(header, token)| Candidate(token.into(), header.map(Into::into))).collect();
        if candidates.is_empty() {
            return None;
        }
        let (runtime, caches, address) = (runtime.clone(), self.0.clone(), ctx.client.address());
        let issuers = snapshot.config.extensions.get_shared()?;
        let refuse = move |why: String| {
            runtime.audit().record_limited("jwt_refused", &Actor::new(None, address), || why)
        };
        Some(Box::pin(async move {
            for candidate in candidates {
                verify(&caches, &issuers, candidate).await.unwrap_or_else(&refuse);
            }
        }))
    }
}

/// For `explain`, which has no async runtime.
pub fn verify_blocking(caches: &Arc<Caches>, issuers: &Arc<Issuers>, token: &[u8]) -> Result<(), String> {
    let executor = tokio::runtime::Builder::new_current_thread().enable_all().build();
    executor.map_err(|error| error.to_string())?.block_on(verify(
        caches,
        issuers,
        Candidate(token.into(), None),
    ))
}

async fn verify(caches: &Arc<Caches>, issuers: &Arc<Issuers>, candidate: Candidate) -> Result<(), String> {
    let attempt = async || {
        let turn = caches.jwts.checking.clone().acquire_owned().await;
        let (caches, issuers, candidate) = (caches.clone(), issuers.clone(), candidate.clone());
        let checked = spawn_blocking(move || {
            // Held to the end, even if the request is given up.
            let _turn = turn;
            caches.check(&issuers, &candidate)
        })
        .await;
        checked.unwrap_or_else(|_| Err("the gate is stopping".to_owned().into()))
    };
    match attempt().await {
        Err(Rejection { why, keys: Some(keys) }) => match (keys.renew().await, keys.failure()) {
            (true, _) => attempt().await.map_err(|rejection| rejection.why),
            (false, Some(failure)) => Err(format!("{why}; its keys cannot be fetched: {failure}")),
            (false, None) => Err(why),
        },
        checked => checked.map_err(|rejection| rejection.why),
    }
}

impl Caches {
    /// Remembers it only if it lets somebody in, so that a stranger's JWTs can push out nobody's.
    fn check(&self, issuers: &Issuers, Candidate(token, header): &Candidate) -> Result<(), Rejection> {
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
        let signer = self.keys_of(issuer).signer_of(&jwt).cloned().map_err(|bad| {
            let keys = match (&bad, self.jwks_of(issuer)) {
                (BadSignature::UnknownKey(_), jwks) => jwks,
                // The issuer may have replaced a key under its old id. A forgery is more likely, so the request does not wait.
                (BadSignature::Mismatch, Some(jwks)) => {
                    jwks.ask_again();
                    None
                }
                _ => None,
            };
            Rejection { keys, why: bad.to_string() }
        })?;
        let misses = issuer.allow.iter().map(|entry| (entry.misses(&jwt.claims), &entry.label));
        match misses.min_by_key(|(misses, _)| misses.len()) {
            None => Err("its issuer's allow is empty".to_owned().into()),
            Some((misses, label)) if !misses.is_empty() => {
                Err(format!("it fits no entry; for the nearest, {label:?}, {}", misses.join(", and ")).into())
            }
            Some(_) => {
                self.jwts.keep(
                    token,
                    Arc::new(Verified { hash: TokenHash::of(token), claims: jwt.claims, expires_at, signer }),
                );
                Ok(())
            }
        }
    }
}
