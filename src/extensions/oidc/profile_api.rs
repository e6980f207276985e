//! The JSON API with which users manage their own Logto account: profile, email, password and deletion.

use std::sync::Arc;

use axum::Json;
use http::{HeaderValue, Method};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::claims::Claims;
use super::credential::OidcUser;
use super::exchange::text;
use super::flow::{extension, provider};
use super::logto::{LogtoError, LogtoUser};
use super::session::{OidcSession, SessionCache};
use super::settings::OidcConfig;
use crate::auth::cookies;
use crate::config::Config;
use crate::credential::{CLOCK_SKEW, Session};
use crate::message::BaseUrl;
use crate::policy::Requirement;
use crate::response::{ApiError, ApiResult, with_cookie};
use crate::runtime::Attempt;
use crate::state::{RecordId, User};
use crate::util::time::{self, format_time};
use crate::web::{JsonBody, OkResponse, PasswordChange, Route, RouteContext};

#[derive(Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Profile {
    pub display_name: Option<String>,
    pub bio: Option<String>,
    pub avatar: Option<String>,
    pub email: Option<String>,
    pub created_at: Option<String>,
}

/// A field that is left out stays as it is; an empty one is cleared.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ProfileChange {
    #[schema(max_length = 128)]
    pub display_name: Option<String>,
    #[schema(max_length = 1000)]
    pub bio: Option<String>,
    /// An https URL.
    #[schema(max_length = 2048)]
    pub avatar: Option<String>,
}

/// Without `code`, this sends one to the address.
#[derive(Deserialize, ToSchema)]
pub struct EmailChange {
    pub email: String,
    pub code: Option<String>,
}

pub fn is_on(config: &Config) -> bool {
    OidcConfig::of(config).is_some_and(|oidc| oidc.logto.is_some())
}

pub fn routes() -> [Route; 4] {
    const ERRORS: &[u16] = &[400, 404, 409, 422, 429, 502, 503, 504];
    let show = async |ctx: RouteContext| read(&ctx).await.map(Json);
    let done = |()| Json(OkResponse::OK);
    let edit = async move |ctx: RouteContext, JsonBody(change)| update(&ctx, &change).await.map(done);
    let password =
        async move |ctx: RouteContext, JsonBody(change)| change_password(&ctx, &change).await.map(done);
    let email = async move |ctx: RouteContext, JsonBody(change)| change_email(&ctx, &change).await.map(done);
    let remove =
        async |ctx: RouteContext| delete(&ctx).await.map(|cookie| with_cookie(cookie, Json(OkResponse::OK)));
    [
        Route::new("/api/auth/profile", Requirement::READ)
            .api(Method::GET, show, "The user's profile")
            .response::<Profile>(200)
            .errors(ERRORS)
            .api(Method::PUT, edit, "Change the profile")
            .request_body::<ProfileChange>(),
        Route::new("/api/account/password", Requirement::READ)
            .api(Method::POST, password, "Change the password")
            .request_body::<PasswordChange>(),
        Route::new("/api/account/email", Requirement::READ)
            .api(Method::POST, email, "Change the email address")
            .request_body::<EmailChange>(),
        Route::new("/api/account", Requirement::READ).api(Method::DELETE, remove, "Delete the account"),
    ]
    .map(|route| route.response::<OkResponse>(200).errors(ERRORS).only_if(is_on))
}

pub async fn read(ctx: &RouteContext) -> ApiResult<Profile> {
    let user = CurrentAccount::find(ctx)?.account.read().await?;

    Ok(Profile {
        display_name: text(&user["name"]),
        bio: text(&user["customData"]["bio"]),
        avatar: text(&user["avatar"]),
        email: text(&user["primaryEmail"]),
        created_at: user["createdAt"].as_u64().map(|millis| format_time(millis / 1000)),
    })
}

pub async fn update(ctx: &RouteContext, change: &ProfileChange) -> ApiResult<()> {
    let current = CurrentAccount::find(ctx)?;
    let [name, bio, avatar] =
        [&change.display_name, &change.bio, &change.avatar].map(|field| field.as_deref().map(str::trim));
    for (field, value, max) in [("display name", name, 128), ("bio", bio, 1000), ("avatar", avatar, 2048)] {
        // Logto accepts a name or avatar that is too long in UTF-16 code units, and then fails to list its users.
        let length =
            |value: &str| if field == "bio" { value.chars().count() } else { value.encode_utf16().count() };
        if value.is_some_and(|value| length(value) > max) {
            let message = format!("The {field} may have {max} characters; an emoji can count as two.");
            return Err(ApiError::invalid(message));
        }
    }
    let is_https = |url: &str| BaseUrl::split(url).is_some_and(|(url, _)| url.https);
    if avatar.is_some_and(|url| !url.is_empty() && !is_https(url)) {
        return Err(ApiError::invalid("The avatar must be an https URL, or empty."));
    }
    current.account.update(name, avatar, bio).await?;
    if let Some(name) = name {
        let name = Some(Claims::shorten_name(name)).filter(|name| !name.is_empty());
        current.revise(|sso| sso.name = name).await;
    }
    ctx.record("profile_changed", "at the provider");
    Ok(())
}

pub async fn change_password(ctx: &RouteContext, change: &PasswordChange) -> ApiResult<()> {
    let current = CurrentAccount::find(ctx)?;
    // Logto has no lockout of its own on this route.
    let attempt = current.attempt()?;
    current.account.verify_password(&change.current_password).await?;
    attempt.succeeded();
    current.account.set_password(&change.new_password).await?;
    ctx.record("password_changed", "at the provider");
    Ok(())
}

pub async fn change_email(ctx: &RouteContext, change: &EmailChange) -> ApiResult<()> {
    let current = CurrentAccount::find(ctx)?;
    let email = change.email.trim();
    let has_bad_char = email.contains(|c: char| c.is_whitespace() || c.is_control());
    if !email.contains('@') || email.len() > 128 || has_bad_char {
        return Err(ApiError::invalid("That is not an email address."));
    }
    let changed = User { email: Some(email.to_owned()), ..current.sso.user.clone() };
    if current.oidc.allowlist.would_lose_access(&current.sso.user, &changed, &ctx.snapshot.config.services) {
        return Err(ApiError::conflict(format!(
            "This gate knows you by your email, so the change would lock you out. First have its operator list the new address, or your sub, {}.",
            changed.sub
        )));
    }
    // Sending a code counts as a failed attempt, so that nobody can make the provider flood a mailbox.
    let attempt = current.attempt()?;
    let Some(code) = &change.code else { return Ok(current.account.send_code(email).await?) };
    current.account.set_email(email, code.trim()).await?;
    attempt.succeeded();
    current.revise(|sso| sso.user.email = Some(email.to_owned())).await;
    ctx.record("email_changed", email);
    Ok(())
}

/// Deletes the account, and returns the `Set-Cookie` value that clears the cookie.
pub async fn delete(ctx: &RouteContext) -> ApiResult<Option<HeaderValue>> {
    // Spawned, so that a client disconnect cannot cancel it halfway.
    tokio::spawn(delete_everything(ctx.clone())).await.map_err(|_| ApiError::internal())??;
    Ok(cookies::clear(&ctx.client()))
}

async fn delete_everything(ctx: RouteContext) -> ApiResult<()> {
    let current = CurrentAccount::find(&ctx)?;
    let (id, snapshot) = (current.sso.user.id(), &ctx.snapshot);
    let has_other_admin =
        ctx.runtime.has_admin_without(snapshot, |key| key.created_by.as_deref() == Some(&id));
    if ctx.runtime.has_admin_without(snapshot, |_| false) && !has_other_admin {
        let message = "Your keys are the last admin credentials; have another one made first.";
        return Err(ApiError::conflict(message));
    }
    let purge = async |revoke_sessions: bool| {
        let id = id.clone();
        let change = ctx.change_state(move |changes, latest| {
            let keys = latest.state.keys.values().filter(|key| key.created_by.as_deref() == Some(&id));
            keys.for_each(|key| changes.remove(key.entry.hash.id()));
            for grant in latest.state.grants_by_owner.list_of(&id) {
                changes.remove(RecordId::Grant(grant.id.clone()));
            }
            if revoke_sessions {
                changes.sign_out(&latest.state, id, None, time::now() + CLOCK_SKEW);
            }
            Ok(())
        });
        if snapshot.has_state() { change.await } else { Ok(()) }
    };
    // Keys and grants would outlive the account, so they are removed first, while the user can still retry.
    purge(false).await?;
    match current.account.delete().await {
        Ok(()) | Err(LogtoError::NoSuchUser) => current.sessions.end_all_of(&current.sso.user),
        Err(error) => return Err(error.into()),
    }
    ctx.record("account_deleted", "with its keys and grants");
    purge(true).await
}

/// The caller's own account.
struct CurrentAccount<'a> {
    ctx: &'a RouteContext,
    session: Session,
    sso: &'a Arc<OidcSession>,
    account: LogtoUser<'a>,
    sessions: &'a SessionCache,
    oidc: &'a OidcConfig,
}

impl<'a> CurrentAccount<'a> {
    fn find(ctx: &'a RouteContext) -> ApiResult<Self> {
        let signed_in = ctx.caller.as_ref().and_then(OidcUser::of);
        let (session, sso) = signed_in
            .ok_or_else(|| ApiError::forbidden("This needs a sign-in through the provider, not a token."))?;
        let account = provider(ctx)?.account(&sso.user.sub);
        let account =
            account.ok_or_else(|| ApiError::forbidden("The account is managed at the provider."))?;
        let oidc = OidcConfig::of(&ctx.snapshot.config).ok_or_else(ApiError::internal)?;
        Ok(Self { ctx, session, sso, account, sessions: &extension(ctx)?.sessions, oidc })
    }

    fn attempt(&self) -> ApiResult<Attempt<'a>> {
        let attempt = self.ctx.runtime.throttle.attempt_by(&self.sso.user.id());
        attempt.map_err(|wait| ApiError::too_many("Too many tries", wait))
    }

    /// Updates the cached session. The browser gets the new cookie with its next response.
    async fn revise(&self, change: impl FnOnce(&mut OidcSession)) {
        let refresh_lock = self.sessions.refresh_lock(self.session.id, time::now());
        let _guard = refresh_lock.lock().await;
        if let Some(latest) = self.sessions.latest(self.session.id, self.sso) {
            let mut revised = OidcSession::clone(&latest);
            change(&mut revised);
            revised.shrink_to_fit(&self.oidc.allowlist);
            self.sessions.revise(self.session.id, revised, time::now());
        }
    }
}

impl From<LogtoError> for ApiError {
    fn from(error: LogtoError) -> Self {
        let message = error.to_string();
        match error {
            LogtoError::Provider(error) => error.into(),
            LogtoError::NoSuchUser => Self::new(404, "not_found", message),
            LogtoError::WrongPassword => Self::unauthorized(message),
            LogtoError::NoPassword | LogtoError::EmailInUse => Self::conflict(message),
            LogtoError::WeakPassword(_) => Self::new(422, "password_rejected", message),
            LogtoError::WrongCode | LogtoError::Invalid => Self::invalid(message),
            LogtoError::RateLimited => Self::too_many(&message, 60),
        }
    }
}
