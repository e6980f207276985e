//! The browser's sign-in flow: the redirect to the provider, the cookie that holds the pending request, and the
//! callback that starts a session.

use std::sync::Arc;

use axum::response::Response;
use http::{HeaderValue, StatusCode, Uri};
use serde::{Deserialize, Serialize};

use super::credential::{OidcUser, seal_cookie};
use super::exchange::{AuthRequestState, OFFLINE_ACCESS, TokenResponse};
use super::provider::{ErrorDescription, Oidc, OidcError, Provider};
use super::recheck::{GrantUpdate, TOO_MANY_GROUPS, new_session, update_grants};
use super::settings::OidcConfig;
use crate::auth::{Authenticated, Caller, cookies};
use crate::credential::jwt::quote;
use crate::credential::{SealContext, Session, TokenHash};
use crate::response::{ApiError, ApiResult, redirect_to, safe_next, with_cookie};
use crate::state::User;
use crate::util::time;
use crate::web::{RouteContext, sign_in};

pub const CALLBACK: &str = "/callback";

const FLOW_COOKIE: SealContext = SealContext { prefix: "flow.", info: "tokengate oidc flow v1" };
const FLOW_LIFETIME: u64 = 15 * 60;
const MAX_NEXT_LEN: usize = 2300;

/// A sign-in in progress. Each has its own cookie, so that several tabs can sign in at once.
#[derive(Serialize, Deserialize)]
pub struct Pending {
    flow: AuthRequestState,
    pub next: String,
}

pub async fn begin(ctx: &RouteContext) -> ApiResult<Response> {
    let provider = provider(ctx)?;
    let begun = provider.begin(redirect_uri(ctx, &provider.config)).await;
    let (url, flow) =
        begun.inspect_err(|error| ctx.record_limited("provider_failed", || error.to_string()))?;
    let config = &ctx.snapshot.config;
    let next = Some(safe_next(config, ctx.next().as_deref())).filter(|next| next.len() <= MAX_NEXT_LEN);
    let pending = Pending { flow, next: next.unwrap_or_else(|| safe_next(config, None)) };
    let sealed = ctx.seal(FLOW_COOKIE, &pending)?;
    Ok(with_cookie(pending.cookie(ctx, &sealed, FLOW_LIFETIME), redirect_to(StatusCode::FOUND, &url)))
}

impl Pending {
    /// The sign-in that the callback's `state` names, if this browser started it. This prevents login CSRF.
    pub fn find(ctx: &RouteContext) -> ApiResult<Self> {
        let state = ctx.query("state").unwrap_or_default();
        let name = flow_cookie_name(ctx, &state);
        let open =
            |value| ctx.snapshot.secrets().open_json::<Self>(FLOW_COOKIE, value, FLOW_LIFETIME, time::now());
        let found =
            cookies::values(&ctx.headers, &name).filter_map(open).find(|pending| pending.flow.state == state);
        found.ok_or_else(|| {
            ApiError::invalid(format!(
                "This browser has no sign-in under way with that state. It may be finished already, be older than 15 minutes, \
                 or have begun at an address other than {}.",
                ctx.origin()
            ))
        })
    }

    pub fn clearing_cookie(&self, ctx: &RouteContext) -> Option<HeaderValue> {
        self.cookie(ctx, "", 0)
    }

    pub async fn finish(self, ctx: &RouteContext) -> ApiResult<Authenticated> {
        let provider = provider(ctx)?;
        sign_in(ctx, "oidc", async {
            let TokenResponse { refresh_token, id_token, claims } =
                provider.finish(self.flow, read_code(ctx, &provider.config)?).await?;
            let claims = claims?.ok_or_else(ApiError::internal)?;
            let has_too_many_groups = claims.has_too_many_groups;
            let config = &provider.config;
            let wants_refresh = config.scopes.iter().any(|scope| scope == OFFLINE_ACCESS);
            if refresh_token.is_none() && config.prompt.is_none() && wants_refresh {
                tracing::info!(
                    "the provider gave no refresh token, so this sign-in cannot be rechecked; \
                     some need auth.oidc.prompt set to consent"
                );
            }
            let sso = Arc::new(new_session(config, claims, refresh_token, id_token));
            update_grants(&ctx.runtime, &sso.user, GrantUpdate::Refresh).await;
            let admitted = OidcUser::admit(&ctx.snapshot, sso.clone(), Some(&extension(ctx)?.sessions));
            let user = admitted.ok_or_else(|| not_listed(&sso.user, has_too_many_groups))?;
            let session = Session::begin(time::now());
            let cookie = seal_cookie(&ctx.request_context(), &sso, session);
            Ok(Authenticated { caller: Caller::new(user, Some(session)), cookie })
        })
        .await
    }

    /// Always `SameSite=Lax`, because the browser returns from another site. Limited to the callback's path.
    fn cookie(&self, ctx: &RouteContext, value: &str, max_age: u64) -> Option<HeaderValue> {
        let name = flow_cookie_name(ctx, &self.flow.state);
        let callback: Uri = self.flow.redirect_uri.parse().ok()?;
        let secure = if ctx.client().is_https() { "; Secure" } else { "" };
        let path = callback.path();
        format!("{name}={value}; Path={path}; Max-Age={max_age}; HttpOnly; SameSite=Lax{secure}").parse().ok()
    }
}

pub fn extension(ctx: &RouteContext) -> ApiResult<&Oidc> {
    ctx.runtime.extension().ok_or_else(ApiError::internal)
}

pub fn provider(ctx: &RouteContext) -> ApiResult<Arc<Provider>> {
    extension(ctx)?.provider(&ctx.snapshot.config).ok_or_else(ApiError::internal)
}

impl From<OidcError> for ApiError {
    fn from(error: OidcError) -> Self {
        let message = error.to_string();
        match error {
            OidcError::GrantRejected(_) | OidcError::BadIdToken(_) => Self::unauthorized(message),
            OidcError::Timeout => Self::new(504, "gateway_timeout", message),
            OidcError::Unreachable(_) | OidcError::Misconfigured(_) => Self::new(502, "bad_gateway", message),
        }
    }
}

fn read_code(ctx: &RouteContext, OidcConfig { issuer: expected, .. }: &OidcConfig) -> ApiResult<String> {
    if let Some(issuer) = ctx.query("iss").filter(|issuer| issuer != expected) {
        let message =
            format!("The answer comes from the issuer \"{issuer}\", but the config says \"{expected}\".");
        return Err(ApiError::invalid(message));
    }
    let detail = ErrorDescription(ctx.query("error_description").unwrap_or_default());
    match (ctx.query("error"), ctx.query("code")) {
        (None, Some(code)) => Ok(code),
        (Some(error), _) if error == "access_denied" => {
            Err(ApiError::forbidden(format!("The sign-in was cancelled, or the provider denied it.{detail}")))
        }
        (error, _) => {
            let error = quote(&error.into());
            Err(ApiError::invalid(format!("The provider sent no code, and the error is {error}.{detail}")))
        }
    }
}

fn not_listed(user: &User, has_too_many_groups: bool) -> ApiError {
    let email = user.email.as_ref().map(|email| format!("your email is {email}"));
    let email = email.as_deref().unwrap_or("you have no verified email");
    let groups = if has_too_many_groups { format!(" {TOO_MANY_GROUPS}") } else { String::new() };
    ApiError::forbidden(format!(
        "You are not among the users that this gate lets in. Tell its operator that your sub is {} and {email}.{groups}",
        user.sub
    ))
}

pub fn redirect_uri(ctx: &RouteContext, config: &OidcConfig) -> String {
    config.redirect_uri.clone().unwrap_or_else(|| format!("{}{}", ctx.origin(), ctx.link(CALLBACK)))
}

fn flow_cookie_name(ctx: &RouteContext, state: &str) -> String {
    // A `__Host-` cookie could not be limited to the callback's path.
    let base = ctx.snapshot.config.auth.session.cookie_name.trim_start_matches("__Host-");
    format!("{base}_flow_{}", TokenHash::of(state.as_bytes()).id())
}
