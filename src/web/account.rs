//! Types and password form fields that the account pages share. The markup follows password managers' conventions.

use maud::{Markup, html};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Form, field};
use crate::response::{ApiError, ApiResult};

pub const ACCOUNT_PAGE: &str = "/auth/account";

const REPEAT: &str = "repeat";

#[derive(Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct UserInfo {
    pub id: String,
    pub name: String,
    pub email: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub username: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created_at: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct PasswordChange {
    pub current_password: String,
    pub new_password: String,
}

pub fn current_password(name: &str, label: &str) -> Markup {
    let input =
        html! { input id=(name) name=(name) type="password" autocomplete="current-password" required; };
    field(name, label, input)
}

/// The fields for a new password and its confirmation.
pub fn new_password(name: &str, label: &str, min_length: Option<usize>) -> Markup {
    html! {
        div .field {
            label for=(name) { (label) }
            input id=(name) name=(name) type="password" autocomplete="new-password" minlength=[min_length] required;
            @if let Some(min_length) = min_length { p .hint { "At least " (min_length) " characters." } }
        }
        (field(REPEAT, "Type it again", html! { input id=(REPEAT) name=(REPEAT) type="password" autocomplete="new-password" required; }))
    }
}

impl PasswordChange {
    pub fn from_form(form: &Form) -> ApiResult<Self> {
        let new_password = confirmed_password(form, "newPassword")?;
        Ok(Self { current_password: form.text("currentPassword"), new_password })
    }
}

/// Reads the fields of [`new_password`] and checks that they match. A script may omit the confirmation.
pub fn confirmed_password(form: &Form, name: &str) -> ApiResult<String> {
    let password = form.text(name);
    if form.get(REPEAT).is_some_and(|repeated| repeated != password) {
        return Err(ApiError::invalid("The two passwords differ."));
    }
    Ok(password)
}

/// The form for changing a password. The hidden name tells a password manager which entry to update.
pub fn password_change(username: &str, min_length: Option<usize>) -> Markup {
    html! {
        input name="username" value=(username) autocomplete="username" hidden;
        (current_password("currentPassword", "Current password"))
        (new_password("newPassword", "New password", min_length))
        button .primary { "Change password" }
    }
}
