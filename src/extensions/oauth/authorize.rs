//! An authorization request, from checking it to the redirect that answers it.

use serde::{Deserialize, Serialize};

use super::clients::{self, ClientTrust};
use super::credential::{as_grantor, max_grantable_role};
use super::protocol::{AUTHORIZATION_CODE, OauthError, settings};
use super::resource::Resource;
use super::settings::{OauthClient, OauthConfig};
use super::{Parameters, Redirect};
use crate::auth::Caller;
use crate::config::DEFAULT_SERVICE;
use crate::policy::Role;
use crate::response::ApiError;
use crate::state::{Fingerprint, Grant, random_id};
use crate::util::time;
use crate::web::RouteContext;

/// What a code holds. Nothing is stored until it is used.
#[derive(Serialize, Deserialize)]
pub(super) struct Code {
    pub grant: Grant,
    pub redirect_uri: String,
    pub challenge: String,
    pub expires_at: u64,
}

/// A request whose client and redirect URI are good, so that it is safe to answer it there.
pub struct Request {
    pub client: OauthClient,
    pub trust: ClientTrust,
    pub redirect_host: String,
    /// What to say of it, if it is on the person's own device.
    pub locality: Option<&'static str>,
    /// Whether the redirect would start a program, which only the person's own click may do.
    pub opens_an_app: bool,
    redirect_uri: String,
    issuer: String,
    parameters: Parameters,
}

/// What the client asks of the caller.
pub struct RequestedAccess {
    pub scope: Role,
    /// Whether the person may give `admin` besides.
    pub offers_admin: bool,
    pub resource: String,
    pub service: Option<Box<str>>,
    challenge: String,
}

impl Request {
    /// A problem here is for the person to read. It must never be sent to the redirect URI.
    pub async fn read(ctx: &RouteContext) -> Result<Self, ApiError> {
        let parameters = Parameters::parse(ctx.query.as_bytes());
        let invalid = |error: OauthError| ApiError::invalid(error.description);
        let (client, trust) = clients::find(ctx, parameters.require("client_id").map_err(invalid)?).await?;
        let redirect_uri = match (parameters.get("redirect_uri").map_err(invalid)?, &client.redirect_uris[..])
        {
            (Some(uri), _) => uri.to_owned(),
            (None, [only]) => only.clone(),
            (None, _) => return Err(ApiError::invalid("redirect_uri is missing.")),
        };
        let redirect = Redirect::parse(&redirect_uri)
            .map_err(|problem| ApiError::invalid(format!("The app cannot be answered: {problem}.")))?;
        let redirect_host = redirect.shown();
        if !client.redirect_uris.iter().any(|registered| Redirect::fits(registered, &redirect_uri)) {
            let remedy = match trust {
                ClientTrust::Configured => "Add it to the app's redirect_uris in auth.oauth.clients",
                _ => "Remove the connector from the app and add it again",
            };
            return Err(ApiError::invalid(format!(
                "The redirect URI, at {redirect_host}, is not one that this app has registered. {remedy}."
            )));
        }
        let opens_an_app = matches!(redirect, Redirect::App(_));
        let locality = match redirect {
            Redirect::Web(site, _) => site.is_loopback().then_some("a program on this computer"),
            Redirect::App(_) => Some("whichever program on this device opens such links"),
        };
        let issuer = settings(ctx)?.issuer.to_string();
        Ok(Self { client, trust, redirect_host, locality, opens_an_app, redirect_uri, issuer, parameters })
    }

    pub fn requested_access(
        &self,
        ctx: &RouteContext,
        caller: &Caller,
    ) -> Result<RequestedAccess, OauthError> {
        let parameters = &self.parameters;
        parameters.get("state")?;
        if parameters.require("response_type")? != "code" {
            return Err(OauthError::new("unsupported_response_type", "response_type must be code."));
        }
        let challenge = parameters.require("code_challenge")?;
        let is_digest = challenge.len() == 43
            && challenge.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        if parameters.get("code_challenge_method")? != Some("S256") || !is_digest {
            return Err(ApiError::invalid("PKCE with code_challenge_method=S256 is required.").into());
        }
        let resource = parameters.resource(&ctx.snapshot.config)?.unwrap_or_else(|| self.issuer.clone());
        let service = Resource::find(&ctx.snapshot.config, &resource).and_then(|resource| resource.service);
        let at = ctx.snapshot.config.services.get(service.as_deref().unwrap_or(DEFAULT_SERVICE));
        let most = at.and_then(|service| max_grantable_role(caller, service)).ok_or_else(|| {
            OauthError::new("access_denied", "The person who consents may not use that service.")
        })?;
        let scope = parameters.scope(most)?.unwrap_or(most.min(Role::Write));
        Ok(RequestedAccess {
            scope,
            offers_admin: most == Role::Admin && scope == Role::Write,
            resource,
            service,
            challenge: challenge.to_owned(),
        })
    }

    /// Where to send the browser, with a code.
    pub fn approve(
        &self,
        ctx: &RouteContext,
        caller: &Caller,
        requested_access: RequestedAccess,
    ) -> Result<String, OauthError> {
        let (OauthConfig { code_lifetime, refresh_token_lifetime, .. }, now) = (settings(ctx)?, time::now());
        let grant = Grant {
            id: random_id(),
            client: Fingerprint::of(&self.client.id),
            client_is_configured: self.trust == ClientTrust::Configured,
            client_name: self.client.name.clone(),
            redirect_host: self.redirect_host.clone(),
            grantor: as_grantor(&ctx.snapshot, caller).ok_or_else(|| {
                OauthError::new(
                    "access_denied",
                    "A JWT cannot give consent; sign in with another credential.",
                )
            })?,
            scope: requested_access.scope,
            resource: requested_access.resource,
            service: requested_access.service,
            created_at: now,
            expires_at: now + refresh_token_lifetime,
            generation: 0,
            rotated_at: Vec::new(),
        };
        ctx.record("consent", &grant.to_string());
        let (redirect_uri, expires_at) = (self.redirect_uri.clone(), now + code_lifetime);
        let code = Code { grant, redirect_uri, challenge: requested_access.challenge, expires_at };
        let code = ctx.seal(AUTHORIZATION_CODE, &code)?;
        Ok(self.answer(&[("code", &code)]))
    }

    pub fn deny(&self) -> String {
        self.fail(&OauthError::new("access_denied", "The user did not allow it."))
    }

    pub fn fail(&self, error: &OauthError) -> String {
        self.answer(&[("error", error.code), ("error_description", &error.description)])
    }

    fn answer(&self, pairs: &[(&str, &str)]) -> String {
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.extend_pairs(pairs).append_pair("iss", &self.issuer);
        query.extend_pairs(self.parameters.get("state").ok().flatten().map(|state| ("state", state)));
        let separator = if self.redirect_uri.contains('?') { '&' } else { '?' };
        format!("{}{separator}{}", self.redirect_uri, query.finish())
    }
}
