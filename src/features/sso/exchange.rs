//! The code flow and the refresh, up to verified claims.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::Request;
use http::header::AUTHORIZATION;
use openidconnect::core::{
    CoreAuthPrompt, CoreAuthenticationFlow, CoreErrorResponseType, CoreIdToken, CoreRequestTokenError,
    CoreTokenResponse as Tokens,
};
use openidconnect::{
    AuthorizationCode, ClaimsVerificationError, CsrfToken, Nonce, OAuth2TokenResponse, PkceCodeChallenge,
    PkceCodeVerifier, RedirectUrl, RefreshToken, RequestTokenError, Scope, TokenResponse,
};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::claims::{Claims, merge};
use super::discovery::Freshness;
use super::provider::{Answer, Discovered, Keys, OidcError, Provider};
use crate::credential::CLOCK_SKEW;
use crate::time::{self, format_time};

const OFFLINE_ACCESS: &str = "offline_access";

/// What must be remembered between sending a browser to the provider and its return.
#[derive(Serialize, Deserialize)]
pub struct Flow {
    pub state: String,
    nonce: String,
    verifier: String,
    pub redirect_uri: String,
}

/// The provider's answer. A new refresh token must be kept even if the claims could not be had.
pub struct Vouched {
    pub refresh_token: Option<String>,
    /// `None` if a refresh came with no claims at all.
    pub claims: Answer<Option<Claims>>,
}

impl Provider {
    /// Where to send the browser. The provider is asked first, so that nobody is sent to a dead page.
    pub async fn begin(&self, redirect_uri: String) -> Answer<(String, Flow)> {
        let discovered = self.discover(Freshness::Latest).await?;
        let offers_offline =
            discovered.scopes_supported().is_none_or(|all| all.iter().any(|scope| **scope == OFFLINE_ACCESS));
        let scopes = self.config.scopes.iter();
        let scopes = scopes.filter(|&scope| scope != "openid" && (scope != OFFLINE_ACCESS || offers_offline));
        let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
        let client = self.client(Discovered::clone(&discovered));
        let kind = CoreAuthenticationFlow::AuthorizationCode;
        let mut request = client
            .authorize_url(kind, CsrfToken::new_random, Nonce::new_random)
            .set_redirect_uri(parse_redirect(&redirect_uri)?)
            .set_pkce_challenge(challenge)
            .add_scopes(scopes.clone().cloned().map(Scope::new));
        // The standard grants offline access only after explicit consent.
        if scopes.into_iter().any(|scope| scope == OFFLINE_ACCESS) {
            request = request.add_prompt(CoreAuthPrompt::Consent);
        }
        let (url, state, nonce) = request.url();
        let (state, nonce, verifier) = (state.into_secret(), nonce.secret().clone(), verifier.into_secret());
        Ok((url.into(), Flow { state, nonce, verifier, redirect_uri }))
    }

    pub async fn finish(&self, flow: Flow, code: String) -> Answer<Vouched> {
        let discovered = self.discover(Freshness::Cached).await?;
        let (client, http) = (self.client(Discovered::clone(&discovered)), self.http_client());
        let request = client.exchange_code(AuthorizationCode::new(code)).map_err(|_| no_token_endpoint())?;
        let request = request
            .set_pkce_verifier(PkceCodeVerifier::new(flow.verifier))
            .set_redirect_uri(parse_redirect(&flow.redirect_uri)?);
        let tokens =
            request.request_async(&http).await.map_err(|error| explain(error, Some(&flow.redirect_uri)))?;
        if tokens.id_token().is_none() {
            return Err(OidcError::BadIdToken("there is none".to_owned()));
        }
        Ok(self.vouched(&discovered, &tokens, Some(&flow.nonce)).await)
    }

    pub async fn refresh(&self, refresh_token: &str) -> Answer<Vouched> {
        let discovered = self.discover(Freshness::Cached).await?;
        let (client, http) = (self.client(Discovered::clone(&discovered)), self.http_client());
        let refresh_token = RefreshToken::new(refresh_token.to_owned());
        let request = client.exchange_refresh_token(&refresh_token).map_err(|_| no_token_endpoint())?;
        let tokens = request.request_async(&http).await.map_err(|error| explain(error, None))?;
        Ok(self.vouched(&discovered, &tokens, None).await)
    }

    async fn vouched(&self, discovered: &Discovered, tokens: &Tokens, nonce: Option<&str>) -> Vouched {
        let refresh_token = tokens.refresh_token().map(|token| token.secret().clone());
        Vouched { refresh_token, claims: self.claims(discovered, tokens, nonce).await }
    }

    async fn claims(
        &self,
        discovered: &Discovered,
        tokens: &Tokens,
        nonce: Option<&str>,
    ) -> Answer<Option<Claims>> {
        let mut claims = Map::new();
        if let Some(id_token) = tokens.id_token() {
            let verify = |keys: Keys| self.verify(discovered, keys, id_token, nonce);
            let mut verified = verify(self.keys(discovered, Freshness::Cached).await?);
            // The provider may have rotated its keys.
            if let Err(ClaimsVerificationError::SignatureVerification(_)) = verified {
                verified = verify(self.keys(discovered, Freshness::Latest).await?);
            }
            claims = verified.map_err(describe)?;
        }
        // Many providers keep email and groups out of the ID token.
        if let Some(url) = discovered.userinfo_endpoint() {
            let request = Request::get(url.as_str())
                .header(AUTHORIZATION, format!("Bearer {}", tokens.access_token().secret()));
            match self.call(request, Vec::new()).await? {
                (200, Value::Object(userinfo))
                    if claims.is_empty() || userinfo.get("sub") == claims.get("sub") =>
                {
                    merge(&mut claims, userinfo)
                }
                (200, Value::Object(_)) => {
                    return Err(OidcError::BadIdToken("the userinfo is about someone else".to_owned()));
                }
                (status @ (429 | 500..), _) => {
                    return Err(OidcError::Unreachable(format!("its userinfo answers {status}")));
                }
                _ => {}
            }
        }
        let read = || {
            Claims::read(&claims, &self.config.groups_claim)
                .ok_or_else(|| OidcError::BadIdToken("it has no usable sub".to_owned()))
        };
        (!claims.is_empty()).then(read).transpose()
    }

    fn verify(
        &self,
        discovered: &Discovered,
        keys: Keys,
        id_token: &CoreIdToken,
        nonce: Option<&str>,
    ) -> Result<Map<String, Value>, ClaimsVerificationError> {
        let payload =
            id_token.to_string().split('.').nth(1).and_then(|part| URL_SAFE_NO_PAD.decode(part).ok());
        let claims: Map<String, Value> =
            serde_json::from_slice(&payload.unwrap_or_default()).unwrap_or_default();
        let is_ours = claims.get("azp").map(|party| *party == self.config.client_id);
        if is_ours == Some(false) {
            return Err(ClaimsVerificationError::InvalidAudience("it was issued to another client".into()));
        }
        let client = self.client(discovered.clone().set_jwks(keys));
        let verifier = client
            .id_token_verifier()
            .set_other_audience_verifier_fn(move |_| is_ours == Some(true))
            .set_time_fn(|| (SystemTime::now() - Duration::from_secs(CLOCK_SKEW)).into())
            .set_issue_time_verifier_fn(|issued| match u64::try_from(issued.timestamp()) {
                Ok(issued) if issued > time::now() + CLOCK_SKEW => {
                    Err(format!("it was issued in the future, at {}", format_time(issued)))
                }
                _ => Ok(()),
            });
        // A refreshed token answers no request of the browser's, so it has no nonce to match.
        let check_nonce = |found: Option<&Nonce>| match nonce {
            Some(sent) if found.is_none_or(|found| found.secret() != sent) => {
                Err("it is not the one that was sent".to_owned())
            }
            _ => Ok(()),
        };
        id_token.claims(&verifier, check_nonce)?;
        Ok(claims)
    }
}

fn parse_redirect(uri: &str) -> Answer<Cow<'static, RedirectUrl>> {
    RedirectUrl::new(uri.to_owned())
        .map(Cow::Owned)
        .map_err(|_| OidcError::Misconfigured("The redirect URI is not a URL.".to_owned()))
}

fn no_token_endpoint() -> OidcError {
    OidcError::Misconfigured("The provider has no token endpoint.".to_owned())
}

fn explain(error: CoreRequestTokenError<OidcError>, redirect_uri: Option<&str>) -> OidcError {
    let refusal = match error {
        RequestTokenError::ServerResponse(refusal) => refusal,
        RequestTokenError::Request(error) => return error,
        // The details would quote the reply, tokens and all.
        RequestTokenError::Parse(..) | RequestTokenError::Other(_) => {
            return OidcError::Unreachable("its token endpoint gave no usable answer".to_owned());
        }
    };
    match (refusal.error(), redirect_uri.filter(|_| refusal.to_string().contains("redirect"))) {
        (_, Some(uri)) => OidcError::Misconfigured(format!(
            "The provider does not accept the redirect URI {uri}. Register exactly that there."
        )),
        (CoreErrorResponseType::InvalidGrant, _) => OidcError::GrantRefused,
        (CoreErrorResponseType::InvalidClient, _) => OidcError::Misconfigured(
            "The provider does not accept the gate's client id and secret.".to_owned(),
        ),
        (other, _) => {
            OidcError::Misconfigured(format!("The provider's token endpoint answered \"{other}\"."))
        }
    }
}

fn describe(error: ClaimsVerificationError) -> OidcError {
    OidcError::BadIdToken(match error {
        ClaimsVerificationError::Expired(detail) => format!(
            "{}; the gate's clock says {}, so check both clocks",
            detail.split(" (current").next().unwrap_or_default(),
            format_time(time::now())
        ),
        ClaimsVerificationError::SignatureVerification(cause) => {
            format!("its signature is no good ({cause})")
        }
        other => other.to_string(),
    })
}
