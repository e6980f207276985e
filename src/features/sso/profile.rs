//! A user's own account at Logto: profile, email, password, deletion.

use axum::Json;
use axum::response::Response;
use http::{HeaderValue, Method};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::claims::Claims;
use super::credential::Guest;
use super::flow::provider;
use super::logto::{Account, LogtoError};
use super::session::SsoSession;
use crate::config::{BaseUrl, Config};
use crate::credential::{CLOCK_SKEW, Session};
use crate::decision::cookies;
use crate::features::credentials::has_admin_without;
use crate::policy::Need;
use crate::reply::{Problem, with_cookie};
use crate::site::{Done, JsonBody, PasswordChange, Route, Visit};
use crate::state::RecordId;
use crate::state::User;
use crate::time::{self, format_time};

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
    config.features.sso.config().is_some_and(|oidc| oidc.logto.is_some())
}

pub fn routes() -> [Route; 4] {
    const FAULTS: &[u16] = &[400, 404, 409, 422, 429, 502, 503, 504];
    let show = async |visit: Visit| read(&visit).await.map(Json);
    let edit = async |visit: Visit, JsonBody(change): JsonBody<ProfileChange>| {
        update(&visit, &change).await.map(|()| Json(Done::OK))
    };
    let password = async |visit: Visit, JsonBody(change): JsonBody<PasswordChange>| {
        change_password(&visit, &change).await.map(|()| Json(Done::OK))
    };
    let email = async |visit: Visit, JsonBody(change): JsonBody<EmailChange>| {
        change_email(&visit, &change).await.map(|()| Json(Done::OK))
    };
    let remove = async |visit: Visit| -> Result<Response, Problem> {
        Ok(with_cookie(delete(&visit).await?, Json(Done::OK)))
    };
    [
        Route::new("/api/auth/profile", Need::READ)
            .api(Method::GET, show, "The user's profile")
            .answers::<Profile>(200)
            .refuses(FAULTS)
            .api(Method::PUT, edit, "Change the profile")
            .takes::<ProfileChange>(),
        Route::new("/api/account/password", Need::READ)
            .api(Method::POST, password, "Change the password")
            .takes::<PasswordChange>(),
        Route::new("/api/account/email", Need::READ)
            .api(Method::POST, email, "Change the email address")
            .takes::<EmailChange>(),
        Route::new("/api/account", Need::READ).api(Method::DELETE, remove, "Delete the account"),
    ]
    .map(|route| route.answers::<Done>(200).refuses(FAULTS).only_if(is_on))
}

pub async fn read(visit: &Visit) -> Result<Profile, Problem> {
    let user = Own::find(visit)?.account.read().await?;
    let text = |value: &serde_json::Value| value.as_str().filter(|text| !text.is_empty()).map(String::from);
    Ok(Profile {
        display_name: text(&user["name"]),
        bio: text(&user["customData"]["bio"]),
        avatar: text(&user["avatar"]),
        email: text(&user["primaryEmail"]),
        created_at: user["createdAt"].as_u64().map(|millis| format_time(millis / 1000)),
    })
}

pub async fn update(visit: &Visit, change: &ProfileChange) -> Result<(), Problem> {
    let own = Own::find(visit)?;
    let [name, bio, avatar] =
        [&change.display_name, &change.bio, &change.avatar].map(|field| field.as_deref().map(str::trim));
    for (field, value, longest) in [("display name", name, 128), ("bio", bio, 1000), ("avatar", avatar, 2048)]
    {
        // Logto stores a value that is too long by this count, and then cannot list its users.
        let length =
            |value: &str| if field == "bio" { value.chars().count() } else { value.encode_utf16().count() };
        if value.is_some_and(|value| length(value) > longest) {
            return Err(Problem::invalid(format!(
                "The {field} may have {longest} characters; an emoji can count as two."
            )));
        }
    }
    let is_https = |url: &str| BaseUrl::split(url).is_some_and(|(site, _)| site.https);
    if avatar.is_some_and(|url| !url.is_empty() && !is_https(url)) {
        return Err(Problem::invalid("The avatar must be an https URL, or empty."));
    }
    own.account.update(name, avatar, bio).await?;
    if let Some(name) = name {
        own.revise(|sso| sso.name = Some(Claims::shorten_name(name)).filter(|name| !name.is_empty())).await;
    }
    visit.record("profile_changed", "at the provider");
    Ok(())
}

pub async fn change_password(visit: &Visit, change: &PasswordChange) -> Result<(), Problem> {
    let own = Own::find(visit)?;
    // Logto has no lockout of its own on this route.
    let attempt = own.attempt()?;
    own.account.verify_password(&change.current_password).await?;
    attempt.succeeded();
    own.account.set_password(&change.new_password).await?;
    visit.record("password_changed", "at the provider");
    Ok(())
}

pub async fn change_email(visit: &Visit, change: &EmailChange) -> Result<(), Problem> {
    let own = Own::find(visit)?;
    let email = change.email.trim();
    if !email.contains('@')
        || email.len() > 128
        || email.contains(|c: char| c.is_whitespace() || c.is_control())
    {
        return Err(Problem::invalid("That is not an email address."));
    }
    let changed = User { email: Some(email.to_owned()), ..own.sso.user.clone() };
    if visit.snapshot.oidc().is_some_and(|oidc| {
        oidc.guests.would_lose_rights(&own.sso.user, &changed, &visit.snapshot.config.services)
    }) {
        return Err(Problem::conflict(format!(
            "This gate knows you by your email, so the change would lock you out. First have its operator list the new address, or your sub, {}.",
            changed.sub
        )));
    }
    // Sending counts as a failure, so that nobody can have the provider flood a mailbox.
    let attempt = own.attempt()?;
    let Some(code) = &change.code else { return Ok(own.account.send_code(email).await?) };
    own.account.set_email(email, code.trim()).await?;
    attempt.succeeded();
    own.revise(|sso| sso.user.email = Some(email.to_owned())).await;
    visit.record("email_changed", email);
    Ok(())
}

/// Gives the `Set-Cookie` that clears the cookie.
pub async fn delete(visit: &Visit) -> Result<Option<HeaderValue>, Problem> {
    // In a task of its own, so that a browser that goes away cannot leave it half done.
    tokio::spawn(delete_everything(visit.clone())).await.map_err(|_| Problem::internal())??;
    Ok(cookies::withdraw(&visit.client()))
}

async fn delete_everything(visit: Visit) -> Result<(), Problem> {
    let own = Own::find(&visit)?;
    let (id, snapshot) = (own.sso.user.id(), &visit.snapshot);
    let has_admin_without_theirs =
        has_admin_without(snapshot, |key| key.created_by.as_deref() == Some(&id), time::now());
    if has_admin_without(snapshot, |_| false, time::now()) && !has_admin_without_theirs {
        return Err(Problem::conflict(
            "Your keys are the last admin credentials; have another one made first.",
        ));
    }
    let forget = async |ends_cookies: bool| {
        let id = id.clone();
        let change = visit.change_state(move |draft, latest| {
            let theirs = latest.stored.keys.values().filter(|key| key.created_by.as_deref() == Some(&id));
            theirs.for_each(|key| draft.remove(key.entry.hash.id()));
            for grant in latest.stored.grants_by_owner.list_of(&id) {
                draft.remove(RecordId::Grant(grant.id.clone()));
            }
            if ends_cookies {
                draft.sign_out(&latest.stored, id, None, time::now() + CLOCK_SKEW);
            }
            Ok(())
        });
        if snapshot.has_state() { change.await } else { Ok(()) }
    };
    // Keys and grants go first, while a failure can still be retried: they would outlive the account.
    forget(false).await?;
    match own.account.delete().await {
        Ok(()) | Err(LogtoError::NoSuchUser) => snapshot.rechecks().end_all_of(&own.sso.user),
        Err(error) => return Err(error.into()),
    }
    visit.record("account_deleted", "with its keys and grants");
    forget(true).await
}

/// The caller's own account.
struct Own<'a> {
    visit: &'a Visit,
    session: Session,
    sso: &'a std::sync::Arc<SsoSession>,
    account: Account<'a>,
}

impl<'a> Own<'a> {
    fn find(visit: &'a Visit) -> Result<Self, Problem> {
        let signed_in = visit.caller.as_ref().and_then(Guest::of);
        let (session, sso) = signed_in
            .ok_or_else(|| Problem::forbidden("This needs a sign-in through the provider, not a token."))?;
        let account = provider(visit)?
            .account(&sso.user.sub)
            .ok_or_else(|| Problem::forbidden("The account is managed at the provider."))?;
        Ok(Self { visit, session, sso, account })
    }

    fn attempt(&self) -> Result<crate::gate::throttle::Attempt<'a>, Problem> {
        let attempt = self.visit.gate.throttle().attempt_by(&self.sso.user.id());
        attempt.map_err(|wait| Problem::too_many("Too many tries", wait))
    }

    /// The browser gets the change with its next reply.
    async fn revise(&self, change: impl FnOnce(&mut SsoSession)) {
        let rechecks = self.visit.snapshot.rechecks();
        let turn = rechecks.turn(self.session.id, time::now());
        let _no_recheck_meanwhile = turn.lock().await;
        if let Some((latest, oidc)) =
            rechecks.latest(self.session.id, self.sso).zip(self.visit.snapshot.oidc())
        {
            let mut revised = SsoSession::clone(&latest);
            change(&mut revised);
            revised.fit(&oidc.guests);
            rechecks.revise(self.session.id, revised, time::now());
        }
    }
}

impl From<LogtoError> for Problem {
    fn from(error: LogtoError) -> Self {
        let message = error.to_string();
        match error {
            LogtoError::Provider(error) => error.into(),
            LogtoError::NoSuchUser => Self::new(404, "not_found", message),
            LogtoError::WrongPassword => Self::unauthorized(message),
            LogtoError::NoPassword | LogtoError::EmailInUse => Self::conflict(message),
            LogtoError::WeakPassword(_) => Self::new(422, "password_rejected", message),
            LogtoError::WrongCode | LogtoError::Invalid => Self::invalid(message),
            LogtoError::SlowDown => Self::too_many(&message, 60),
        }
    }
}
