//! The account page of an OIDC user. It is editable only if `auth.oidc.logto` is set.

use axum::response::Response;
use maud::{Markup, html};

use super::credential::OidcUser;
use super::profile_api::{self as api, EmailChange, Profile, ProfileChange};
use crate::response::{ApiError, ApiResult, LOGOUT, see_other, with_cookie};
use crate::util::time::format_time;
use crate::web::{
    ACCOUNT_PAGE, Form, Layout, PasswordChange, RouteContext, error_notice, field, page, password_change,
};

const CONFIRMATION: &str = "delete";

pub async fn respond(ctx: &RouteContext, posted: Option<&Form>) -> Response {
    let Some(form) = posted else { return profile_page(ctx, None, &Form::default()).await };
    match apply_form(ctx, form).await {
        Ok(response) => response,
        Err(error) => error.with_body(profile_page(ctx, Some(&error), form).await),
    }
}

async fn apply_form(ctx: &RouteContext, form: &Form) -> ApiResult<Response> {
    match form.text("change").as_str() {
        "profile" => {
            let [display_name, bio, avatar] = ["displayName", "bio", "avatar"].map(|name| form.get(name));
            api::update(ctx, &ProfileChange { display_name, bio, avatar }).await?;
        }
        "email" => {
            api::change_email(ctx, &EmailChange { email: form.text("email"), code: form.get("code") })
                .await?;
            if form.get("code").is_none() {
                return Ok(profile_page(ctx, None, form).await);
            }
        }
        "password" => api::change_password(ctx, &PasswordChange::from_form(form)?).await?,
        "deletion" if form.text("confirmation").trim().eq_ignore_ascii_case(CONFIRMATION) => {
            return Ok(with_cookie(api::delete(ctx).await?, see_other(&ctx.link(LOGOUT))));
        }
        _ => return Err(ApiError::invalid("Nothing was changed: the confirmation did not match.")),
    }
    Ok(see_other(&format!("{}?saved=1", ctx.link(ACCOUNT_PAGE))))
}

/// `submitted` is the form that was just posted. Its values are filled in again.
async fn profile_page(ctx: &RouteContext, error: Option<&ApiError>, submitted: &Form) -> Response {
    let sso = ctx.caller.as_ref().and_then(OidcUser::of).map(|(_, sso)| sso);
    let fetched = if api::is_on(&ctx.snapshot.config) { Some(api::read(ctx).await) } else { None };
    let from_cookie = Profile {
        display_name: sso.and_then(|sso| sso.name.clone()),
        email: sso.and_then(|sso| sso.user.email.clone()),
        created_at: sso.and_then(|sso| sso.member_since).map(format_time),
        ..Profile::default()
    };
    let editable = fetched.as_ref().and_then(|fetched| fetched.as_ref().ok());
    let shown = editable.unwrap_or(&from_cookie);
    let awaits_code =
        submitted.get("email").is_some() && (error.is_none() || submitted.get("code").is_some());
    let content = html! {
        h1 { "Account" }
        @if let Some(error) = error.or(fetched.as_ref().and_then(|fetched| fetched.as_ref().err())) {
            (error_notice(&error.message))
        } @else if awaits_code {
            p .notice role="status" { "A code is on its way to " strong { (submitted.text("email")) } "." }
        } @else if ctx.query("saved").is_some() {
            p .notice role="status" { "Saved." }
        }
        section .card aria-label="About the account" {
            dl .facts {
                div { dt { "Name" } dd { (shown.display_name.as_deref().unwrap_or("–")) } }
                div { dt { "Email" } dd { (shown.email.as_deref().unwrap_or("–")) } }
                div { dt { "Id (sub)" } dd { (sso.map_or("", |sso| &sso.user.sub)) } }
                @if let Some((date, _)) = shown.created_at.as_ref().and_then(|time| time.split_once('T')) {
                    div { dt { "Member since" } dd { (date) } }
                }
            }
            @if fetched.is_none() { p .hint { "To change these, go to your sign-in provider." } }
        }
        @if let Some(profile) = editable {
            (card(ctx, "Profile", "profile", profile_fields(profile, submitted)))
            (card(ctx, "Change email", "email", email_fields(submitted, awaits_code)))
            (card(ctx, "Change password", "password", password_change(shown.email.as_deref().unwrap_or_default(), None)))
            (card(ctx, "Delete account", "deletion", deletion_fields()))
        }
    };
    page(ctx, Layout::Tab(ACCOUNT_PAGE), "Account", content)
}

fn card(ctx: &RouteContext, title: &str, change: &str, fields: Markup) -> Markup {
    html! {
        section .card {
            h2 { (title) }
            form .slim method="post" action=(ctx.link(ACCOUNT_PAGE)) { input type="hidden" name="change" value=(change); (fields) }
        }
    }
}

/// The avatar is shown as a URL, not as an image, because the CSP forbids loading from another origin.
fn profile_fields(profile: &Profile, submitted: &Form) -> Markup {
    let saved = [("displayName", &profile.display_name), ("bio", &profile.bio), ("avatar", &profile.avatar)];
    let [name, bio, avatar] =
        saved.map(|(key, saved)| submitted.get(key).or(saved.clone()).unwrap_or_default());
    html! {
        (field("displayName", "Display name", html! { input #displayName name="displayName" value=(name) maxlength="128" autocomplete="name"; }))
        (field("bio", "Bio", html! { textarea #bio name="bio" rows="3" maxlength="1000" { (bio) } }))
        (field("avatar", "Avatar URL", html! { input #avatar name="avatar" type="url" value=(avatar) placeholder="https://…"; }))
        button .primary { "Save profile" }
    }
}

fn email_fields(submitted: &Form, awaits_code: bool) -> Markup {
    html! {
        (field("email", "New address", html! { input #email name="email" type="email" value=(submitted.text("email")) readonly[awaits_code] required; }))
        @if awaits_code {
            (field("code", "Code from the email", html! { input #code name="code" autocomplete="one-time-code" inputmode="numeric" required autofocus; }))
            button .primary { "Confirm address" }
        } @else {
            button { "Send a code" }
        }
    }
}

fn deletion_fields() -> Markup {
    let input =
        html! { input #confirmation name="confirmation" autocomplete="off" autocapitalize="off" required; };
    html! {
        p { "This deletes your account at the provider, for every app that uses it, with the tokens that you made and your connected apps. It cannot be undone." }
        (field("confirmation", format!("Type “{CONFIRMATION}” to confirm"), input))
        button .danger { "Delete my account" }
    }
}
