//! Password fields, marked up so that password managers know which is which.

use maud::{Markup, html};

use crate::api::Form;
use crate::reply::Problem;

const REPEAT: &str = "repeat";

pub fn current_password(name: &str, label: &str) -> Markup {
    html! {
        div .field {
            label for=(name) { (label) }
            input id=(name) name=(name) type="password" autocomplete="current-password" required;
        }
    }
}

/// A new password and its repetition.
pub fn new_password(name: &str, label: &str, shortest: Option<usize>) -> Markup {
    html! {
        div .field {
            label for=(name) { (label) }
            input id=(name) name=(name) type="password" autocomplete="new-password" minlength=[shortest] required;
            @if let Some(shortest) = shortest { p .hint { "At least " (shortest) " characters." } }
        }
        div .field {
            label for=(REPEAT) { "Type it again" }
            input id=(REPEAT) name=(REPEAT) type="password" autocomplete="new-password" required;
        }
    }
}

/// What was typed into [`new_password`]. A script may leave the repetition out.
pub fn confirmed(form: &Form, name: &str) -> Result<String, Problem> {
    let password = form.text(name);
    if form.get(REPEAT).is_some_and(|repeated| repeated != password) {
        return Err(Problem::invalid("The two passwords differ."));
    }
    Ok(password)
}

/// The form for changing a password. The hidden name tells a password manager which entry to update.
pub fn password_change(username: &str, shortest: Option<usize>) -> Markup {
    html! {
        input name="username" value=(username) autocomplete="username" hidden;
        (current_password("currentPassword", "Current password"))
        (new_password("newPassword", "New password", shortest))
        button .primary { "Change password" }
    }
}
