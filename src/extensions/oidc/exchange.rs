//! The code flow and the refresh, up to verified claims.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::Request;
use http::header::AUTHORIZATION;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::claims::Claims;
use super::client_auth::refuses_the_client;
use super::discovery::Freshness;
use super::provider::{ErrorDescription, OidcError, OidcResult, Provider, ProviderMetadata};
use crate::credential::jwt::quote;
use crate::credential::random_bytes;

pub const OFFLINE_ACCESS: &str = "offline_access";

/// What must be remembered between sending a browser to the provider and its return.
#[derive(Serialize, Deserialize)]
pub struct AuthRequestState {
    pub state: String,
    nonce: String,
    verifier: String,
    pub redirect_uri: String,
}

/// The provider's answer. A new refresh token must be kept even if the claims could not be had.
pub struct TokenResponse {
    pub refresh_token: Option<String>,
    pub id_token: Option<String>,
    /// `None` if a refresh came with no claims at all.
    pub claims: OidcResult<Option<Claims>>,
}

impl Provider {
    /// Where to send the browser. The provider is asked first, so that nobody is sent to a dead page.
    pub async fn begin(&self, redirect_uri: String) -> OidcResult<(String, AuthRequestState)> {
        let metadata = self.discover(Freshness::Latest).await?;
        let offers_offline = metadata.supports("scopes", OFFLINE_ACCESS) != Some(false);
        let asked = self.config.scopes.iter().map(String::as_str);
        let asked = asked.filter(|&scope| scope != "openid" && (scope != OFFLINE_ACCESS || offers_offline));
        let scopes: Vec<&str> = std::iter::once("openid").chain(asked).collect();
        let [state, nonce, verifier] = [(); 3].map(|()| URL_SAFE_NO_PAD.encode(random_bytes::<32>()));
        let (scope, challenge) = (scopes.join(" "), URL_SAFE_NO_PAD.encode(Sha256::digest(&verifier)));
        let mut parameters = vec![
            ("response_type", "code"),
            ("client_id", &self.config.client_id),
            ("redirect_uri", &redirect_uri),
            ("scope", &scope),
            ("state", &state),
            ("nonce", &nonce),
            ("code_challenge", &challenge),
            ("code_challenge_method", "S256"),
        ];
        let needed = (scopes.contains(&OFFLINE_ACCESS) && self.needs_consent(&metadata)).then_some("consent");
        let prompt = self.config.prompt.as_deref().or(needed).filter(|prompt| !prompt.is_empty());
        parameters.extend(prompt.map(|prompt| ("prompt", prompt)));
        Ok((
            metadata.page("authorization_endpoint", &parameters)?,
            AuthRequestState { state, nonce, verifier, redirect_uri },
        ))
    }

    pub async fn finish(&self, flow: AuthRequestState, code: String) -> OidcResult<TokenResponse> {
        let metadata = self.discover(Freshness::Cached).await?;
        let form = [
            ("grant_type", "authorization_code"),
            ("code", &code),
            ("code_verifier", &flow.verifier),
            ("redirect_uri", &flow.redirect_uri),
        ];
        let tokens = self.tokens(&metadata, &form, Some(&flow.redirect_uri)).await?;
        if text(&tokens["id_token"]).is_none() {
            return Err(OidcError::BadIdToken("there is none".to_owned()));
        }
        Ok(self.vouched(&metadata, &tokens, Some(&flow.nonce)).await)
    }

    pub async fn refresh(&self, refresh_token: &str) -> OidcResult<TokenResponse> {
        let metadata = self.discover(Freshness::Cached).await?;
        let tokens = self
            .tokens(&metadata, &[("grant_type", "refresh_token"), ("refresh_token", refresh_token)], None)
            .await?;
        Ok(self.vouched(&metadata, &tokens, None).await)
    }

    /// Logto, and all else built on npm's oidc-provider, gives no refresh token without a prompt. Its userinfo is at `/me`.
    fn needs_consent(&self, metadata: &ProviderMetadata) -> bool {
        let usual = format!("{}/me", self.config.issuer.trim_end_matches('/'));
        self.config.logto.is_some() || metadata.endpoint("userinfo_endpoint").is_ok_and(|url| url == usual)
    }

    /// `redirect_uri` is for a code alone.
    async fn tokens(
        &self,
        metadata: &ProviderMetadata,
        form: &[(&str, &str)],
        redirect_uri: Option<&str>,
    ) -> OidcResult<Value> {
        let answer = self.post(metadata, "token_endpoint", form).await?;
        let (status, body) = &answer;
        // Some providers quote what they refuse.
        let secrets = form
            .iter()
            .filter(|(name, _)| matches!(*name, "code" | "refresh_token"))
            .map(|(_, secret)| *secret);
        let secrets = secrets
            .chain(self.config.client_secret.as_ref().map(|secret| secret.as_str()))
            .filter(|secret| !secret.is_empty());
        let said = ErrorDescription(
            secrets.fold(text(&body["error_description"]).unwrap_or_default(), |said, secret| {
                said.replace(secret, "[redacted]")
            }),
        );
        Err(match (status, body["error"].as_str(), redirect_uri) {
            (200, None, _) if text(&body["access_token"]).or(text(&body["id_token"])).is_some() => {
                return Ok(answer.1);
            }
            (429 | 500.., ..) => OidcError::Unreachable(format!("its token endpoint answers {status}")),
            (_, Some(error), Some(uri))
                if error.contains("redirect")
                    || said.0.contains("redirect") && !said.0.contains(RFC_WORDING) =>
            {
                OidcError::Misconfigured(format!(
                    "The provider does not accept the redirect URI {uri}. Register exactly that there.{said}"
                ))
            }
            _ if refuses_the_client(&answer) => OidcError::Misconfigured(format!(
                "The provider does not accept the gate's client id and secret.{said}"
            )),
            // Dex calls a dead refresh token an invalid request.
            (_, Some("invalid_grant"), _)
            | (_, Some("invalid_request" | "access_denied" | "interaction_required"), None) => {
                OidcError::GrantRefused(said)
            }
            (_, Some(_), _) => OidcError::Misconfigured(format!(
                "The provider's token endpoint answered {}.{said}",
                quote(&body["error"])
            )),
            (_, None, _) => OidcError::Unreachable("its token endpoint gave no usable answer".to_owned()),
        })
    }

    async fn vouched(
        &self,
        metadata: &ProviderMetadata,
        tokens: &Value,
        nonce: Option<&str>,
    ) -> TokenResponse {
        let (refresh_token, id_token) = (text(&tokens["refresh_token"]), text(&tokens["id_token"]));
        let claims = async {
            let signed = match &id_token {
                Some(id_token) => Some(self.verify(metadata, id_token, nonce).await?),
                None => None,
            };
            match (signed, self.userinfo(metadata, tokens).await?) {
                (None, None) => Ok(None),
                (Some(signed), Some(userinfo)) if signed["sub"] != userinfo["sub"] => {
                    Err(OidcError::BadIdToken("the userinfo is about someone else".to_owned()))
                }
                (signed, userinfo) => Claims::read(signed, userinfo, &self.config.groups_claim)
                    .map(Some)
                    .ok_or_else(|| OidcError::BadIdToken("it has no usable sub".to_owned())),
            }
        };
        TokenResponse { claims: claims.await, refresh_token, id_token }
    }

    /// Many providers keep email and groups out of the ID token.
    async fn userinfo(&self, metadata: &ProviderMetadata, tokens: &Value) -> OidcResult<Option<Value>> {
        let Some((url, token)) =
            metadata.endpoint("userinfo_endpoint").ok().zip(text(&tokens["access_token"]))
        else {
            return Ok(None);
        };
        match self
            .call(Request::get(url).header(AUTHORIZATION, format!("Bearer {token}")), Vec::new())
            .await?
        {
            (200, userinfo) if userinfo.is_object() => Ok(Some(userinfo)),
            (status @ (429 | 500..), _) => {
                Err(OidcError::Unreachable(format!("its userinfo answers {status}")))
            }
            (status, _) => {
                tracing::warn!(
                    "the provider's userinfo answers {status} with no claims, so only the ID token's count"
                );
                Ok(None)
            }
        }
    }
}

/// How RFC 6749 lists every cause of `invalid_grant`. Some providers repeat it, whatever the cause.
const RFC_WORDING: &str = "invalid, expired, revoked";

impl ErrorDescription {
    pub fn blames_expiry(&self) -> bool {
        self.0.replace(RFC_WORDING, "").to_lowercase().contains("expired")
    }
}

fn text(field: &Value) -> Option<String> {
    field.as_str().filter(|text| !text.is_empty()).map(String::from)
}
