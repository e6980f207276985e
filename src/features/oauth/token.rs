//! The token and revocation endpoints.

use axum::Json;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::authorize::Code;
use super::clients::authenticate;
use super::credential::{ACCESS_TOKEN, AccessToken, grantor_of};
use super::protocol::{AUTHORIZATION_CODE, OauthError, Parameters, REFRESH_TOKEN, scopes_of, settings};
use super::redirect::Redirect;
use super::resource::Resource;
use crate::credential::{Purpose, TokenHash};
use crate::gate::Actor;
use crate::policy::{Role, is_under};
use crate::reply::Problem;
use crate::site::{Form, Visit, blocking};
use crate::state::{Fingerprint, Grant, Grantor, Record, SpentCode};
use crate::time;

#[derive(Serialize, Deserialize)]
struct RefreshToken {
    grant: String,
    generation: u64,
}

/// How using a code or a refresh token went.
enum Use {
    Good(Grant),
    Dead,
    /// Two parties hold it, and one is a thief. The grant has been removed.
    Repeated(Option<Grant>),
}

pub async fn issue(visit: Visit, form: Result<Form, Problem>) -> Result<Json<Value>, OauthError> {
    let issued = async {
        let form = Parameters::parse(form?.as_bytes());
        let client = Fingerprint::of(&authenticate(&visit, &form)?);
        let (used, scope) = match form.require("grant_type")? {
            "authorization_code" => redeem(&visit, &form, &client).await?,
            "refresh_token" => refresh(&visit, &form, &client).await?,
            _ => Err(OauthError::new("unsupported_grant_type", "Use authorization_code or refresh_token."))?,
        };
        match used {
            Use::Good(grant) => Ok(tokens_for(&visit, &grant, scope)?),
            Use::Dead => Err(invalid_grant("The grant has expired or was revoked.")),
            Use::Repeated(grant) => {
                grant.inspect(|grant| log_end(&visit, grant, "a code or refresh token was used twice"));
                Err(invalid_grant("This was used before, so the grant is revoked."))
            }
        }
    };
    issued.await.map(Json).inspect_err(|error| {
        visit.gate.audit().record_refusal("token_refused", &visit.actor(), || {
            format!("{}: {}", error.code, error.description)
        });
    })
}

/// RFC 7009: a token that is not valid, or not this client's, gets the same answer as any.
pub async fn revoke(visit: Visit, form: Result<Form, Problem>) -> Result<Json<Value>, OauthError> {
    let form = Parameters::parse(form?.as_bytes());
    let (client, token) = (Fingerprint::of(&authenticate(&visit, &form)?), form.require("token")?);
    let id = open::<RefreshToken>(&visit, REFRESH_TOKEN, token).map(|token| token.grant);
    if let Some(id) = id.or_else(|| open::<AccessToken>(&visit, ACCESS_TOKEN, token).map(|token| token.grant))
    {
        let removed = visit.change_state(move |draft, latest| {
            let own = latest.stored.grant(&id).filter(|grant| grant.client == client);
            Ok(own.and_then(|_| draft.remove_grant(&latest.stored, &id)))
        });
        removed.await?.inspect(|grant| log_end(&visit, grant, "the app revoked it"));
    }
    Ok(Json(json!({})))
}

async fn redeem(visit: &Visit, form: &Parameters, client: &Fingerprint) -> Result<(Use, Role), OauthError> {
    let code: Option<Code> = open(visit, AUTHORIZATION_CODE, form.require("code")?);
    let code = code.filter(|code| time::now() <= code.expires_at && code.grant.client == *client);
    let Code { mut grant, redirect_uri, challenge, expires_at } =
        code.ok_or_else(|| invalid_grant("The code is unknown, expired or another client's."))?;
    let verifier = form.require("code_verifier")?;
    if !(43..=128).contains(&verifier.len())
        || URL_SAFE_NO_PAD.encode(TokenHash::of(verifier.as_bytes()).as_bytes()) != challenge
    {
        return Err(invalid_grant("The code_verifier does not match the challenge."));
    }
    if form.get("redirect_uri")?.is_some_and(|uri| !Redirect::is_same(uri, &redirect_uri)) {
        return Err(invalid_grant("The redirect_uri is not the one that the code was sent to."));
    }
    grant.resource = resource_within(visit, form, &grant)?;

    let scope = grant.scope;
    let used = visit
        .change_state(move |draft, latest| {
            if latest.stored.spent_codes.get(&grant.id).is_some() {
                return Ok(Use::Repeated(draft.remove_grant(&latest.stored, &grant.id)));
            }
            if grantor_of(latest, &grant, time::now()).is_none() {
                return Ok(Use::Dead);
            }
            draft.put(Record::SpentCode(SpentCode { grant: grant.id.clone(), expires_at }));
            draft.add_grant(&latest.stored, grant.clone());
            Ok(Use::Good(grant))
        })
        .await?;
    visit.let_replicas_follow().await;
    Ok((used, scope))
}

async fn refresh(visit: &Visit, form: &Parameters, client: &Fingerprint) -> Result<(Use, Role), OauthError> {
    let unknown = || invalid_grant("The refresh token is unknown, revoked or another client's.");
    let token: RefreshToken =
        open(visit, REFRESH_TOKEN, form.require("refresh_token")?).ok_or_else(unknown)?;
    // Another instance may have made the grant a moment ago.
    if visit.snapshot.stored.grant(&token.grant).is_none() && visit.snapshot.state_error.is_none() {
        let gate = visit.gate.clone();
        blocking(move || gate.follow_state()).await?;
    }
    let snapshot = visit.gate.snapshot();
    if snapshot.stored.grant(&token.grant).is_none() && snapshot.state_error.is_some() {
        // Told that its grant is gone, a client would throw the token away.
        Err(Problem::new(503, "state_unavailable", "The state cannot be read just now; try again."))?;
    }
    let grant =
        snapshot.stored.grant(&token.grant).filter(|grant| grant.client == *client).ok_or_else(unknown)?;
    let scope = form.scope(grant.scope)?.unwrap_or(grant.scope);
    resource_within(visit, form, grant)?;

    let (lifetime, grace) = (settings(visit)?.refresh_token_lifetime, settings(visit)?.refresh_grace);
    let used = visit.change_state(move |draft, latest| {
        let now = time::now();
        let grant = latest.stored.grant(&token.grant).cloned();
        let Some(mut grant) = grant.filter(|grant| grantor_of(latest, grant, now).is_some()) else {
            return Ok(Use::Dead);
        };
        if token.generation == grant.generation {
            grant.rotate(now);
            // The gate cannot ask the provider about a user who has no browser here, so their consent runs out.
            if !matches!(grant.grantor, Grantor::Sso { .. }) {
                grant.expires_at = now + lifetime;
            }
            draft.put(grant.clone());
        } else if grant.replaced_at(token.generation).is_none_or(|replaced| now > replaced + grace) {
            return Ok(Use::Repeated(draft.remove_grant(&latest.stored, &token.grant)));
        }
        Ok(Use::Good(grant))
    });
    Ok((used.await?, scope))
}

/// Some clients name their resource only now. It may be a part of what the person consented to.
fn resource_within(visit: &Visit, form: &Parameters, grant: &Grant) -> Result<String, OauthError> {
    let config = &visit.snapshot.config;
    let Some(asked) = form.resource(config)? else { return Ok(grant.resource.clone()) };
    let resources = Resource::find(config, &asked).zip(Resource::find(config, &grant.resource));
    let is_covered = resources.is_some_and(|(asked, given)| {
        let (is_same_service, given) = (asked.service == grant.service, given.with_second_paths(config));
        is_same_service
            && asked
                .with_second_paths(config)
                .iter()
                .all(|path| given.iter().any(|whole| whole.covers(path.as_bytes())))
    });
    if !is_covered || !is_under(asked.as_bytes(), grant.resource.as_bytes()) {
        return Err(OauthError::new(
            "invalid_target",
            "The grant is for another resource; name it when asking for consent.",
        ));
    }
    Ok(asked)
}

fn tokens_for(visit: &Visit, grant: &Grant, scope: Role) -> Result<Value, Problem> {
    let now = time::now();
    let expires_at = (now + settings(visit)?.access_token_lifetime).min(grant.expires_at);
    let access = AccessToken { grant: grant.id.clone(), scope, expires_at };
    let refresh = RefreshToken { grant: grant.id.clone(), generation: grant.generation };
    Ok(json!({
        "access_token": visit.seal(ACCESS_TOKEN, &access)?,
        "refresh_token": visit.seal(REFRESH_TOKEN, &refresh)?,
        "token_type": "Bearer",
        "expires_in": expires_at.saturating_sub(now),
        "scope": scopes_of(scope),
    }))
}

/// Each kind carries or looks up its own expiry.
fn open<T: DeserializeOwned>(visit: &Visit, purpose: Purpose, text: &str) -> Option<T> {
    visit.snapshot.secrets().open_json(purpose, text.as_bytes(), u64::MAX, time::now())
}

fn invalid_grant(description: &'static str) -> OauthError {
    OauthError::new("invalid_grant", description)
}

fn log_end(visit: &Visit, grant: &Grant, reason: &str) {
    let actor = Actor::new(None, visit.client().address());
    visit.gate.audit().record("grant_revoked", &actor, &format!("{grant}: {reason}"));
}
