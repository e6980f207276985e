//! Verifies a new JWT before its request is judged, away from the threads that serve requests.

use std::sync::Arc;

use tokio::task::spawn_blocking;

use super::credential::{MAX_JWT_LEN, looks_like_jwt};
use super::jwks_cache::JwksCache;
use super::jwt_cache::Verified;
use super::settings::Workloads;
use crate::auth::{ClientInfo, Peer, Snapshot, authorizations};
use crate::config::Config;
use crate::credential::TokenHash;
use crate::credential::jwt::{BadSignature, Jwt, quote};
use crate::message::Headers;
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

/// `None` if the request has no JWT that is still to be verified.
pub fn start(
    runtime: &Runtime,
    snapshot: &Snapshot,
    headers: &Headers,
    peer: Peer,
) -> Option<impl Future<Output = ()> + use<>> {
    let workloads = &snapshot.config.features.workloads;
    if workloads.issuers.is_empty() {
        return None;
    }
    let is_known = |&(header, token): &(Option<&str>, &[u8])| {
        let found = workloads.cache.find(token);
        found.is_some_and(|verified| {
            time::now() < verified.expires_at && workloads.entry_for(&verified, header).is_some()
        })
    };
    // A service may have JWTs of its own, and a token of the gate's may look like one.
    let has_own = || snapshot.config.services.iter().any(|service| service.upstream.own_authorization);
    let is_another_kind = |&(header, token): &(Option<&str>, &[u8])| {
        header.is_none()
            && (snapshot.token_by_hash(&TokenHash::of(token)).is_some()
                || (has_own() && !workloads.are_named_by(token)))
    };
    let bearer = authorizations(headers, "bearer").next().filter(|token| looks_like_jwt(token));
    let carried = bearer
        .map(|token| (None, token))
        .into_iter()
        .chain(workloads.in_header(headers).map(|(name, token)| (Some(name), token)));
    let new = carried.filter(|carried| !is_known(carried) && !is_another_kind(carried));
    let candidates: Vec<Candidate> =
        new.map(|(header, token)| Candidate(token.into(), header.map(Into::into))).collect();
    if candidates.is_empty() {
        return None;
    }
    let (runtime, config) = (runtime.clone(), snapshot.config.clone());
    let address = ClientInfo { config: &config, headers, peer }.address();
    let refuse =
        move |why: String| runtime.audit().record_limited("jwt_refused", &Actor::new(None, address), || why);
    Some(async move {
        for candidate in candidates {
            verify(&config, candidate).await.unwrap_or_else(&refuse);
        }
    })
}

/// For `explain`. This blocks.
#[cfg(feature = "cli")]
pub fn caller_with(snapshot: &Snapshot, token: &[u8]) -> Result<crate::auth::Caller, String> {
    let executor = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(|error| error.to_string())?;
    executor.block_on(verify(&snapshot.config, Candidate(token.into(), None)))?;
    let caller = snapshot.config.features.workloads.open(token, &TokenHash::of(token), None, time::now());
    caller.ok_or_else(|| "it has just expired".to_owned())
}

async fn verify(config: &Arc<Config>, candidate: Candidate) -> Result<(), String> {
    let attempt = async || {
        let turn = config.features.workloads.cache.checking.clone().acquire_owned().await;
        let (config, candidate) = (config.clone(), candidate.clone());
        let checked = spawn_blocking(move || {
            // Held to the end, even if the request is given up.
            let _turn = turn;
            config.features.workloads.check(&candidate)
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

impl Workloads {
    /// Remembers it only if it lets somebody in, so that a stranger's JWTs can push out nobody's.
    fn check(&self, Candidate(token, header): &Candidate) -> Result<(), Rejection> {
        if token.len() > MAX_JWT_LEN {
            return Err("it is longer than 16 KiB".to_owned().into());
        }
        let jwt = Jwt::parse(token).map_err(String::from)?;
        let issuer = self.issuer_of(&jwt.claims).ok_or_else(|| {
            let (name, audience) = (&jwt.claims["iss"], &jwt.claims["aud"]);
            match self.issuers.iter().find(|issuer| *name == issuer.name) {
                Some(issuer) => format!("its aud is {}, not {:?}", quote(audience), issuer.audience),
                None => format!("its iss is {}, which is not in auth.issuers", quote(name)),
            }
        })?;
        if let Some(header) = header.as_deref().filter(|&header| Some(header) != issuer.header.as_deref()) {
            return Err(format!("{header} is not the header of its issuer").into());
        }
        let expires_at = jwt.check_times(time::now(), 0)?;
        let signer = issuer.keys.current.load().signer_of(&jwt).cloned().map_err(|bad| {
            // The issuer may have replaced a key under its old id. More likely it is forged, so it does not wait.
            if matches!(bad, BadSignature::Mismatch) {
                issuer.keys.ask_again();
            }
            Rejection {
                keys: matches!(bad, BadSignature::UnknownKey(_)).then(|| issuer.keys.clone()),
                why: bad.to_string(),
            }
        })?;
        let misses = issuer.allow.iter().map(|entry| (entry.misses(&jwt.claims), &entry.label));
        match misses.min_by_key(|(misses, _)| misses.len()) {
            None => Err("its issuer's allow is empty".to_owned().into()),
            Some((misses, label)) if !misses.is_empty() => {
                Err(format!("it fits no entry; for the nearest, {label:?}, {}", misses.join(", and ")).into())
            }
            Some(_) => {
                self.cache.keep(
                    token,
                    Arc::new(Verified { hash: TokenHash::of(token), claims: jwt.claims, expires_at, signer }),
                );
                Ok(())
            }
        }
    }
}
