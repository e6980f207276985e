//! The password account: one admin, who signs in with a name and a password.

mod api;
#[cfg(feature = "cli")]
pub mod command;
pub mod credential;
mod hash;
pub mod pages;
mod queue;
pub mod settings;

use http::Method;

use self::api::{Login, Setup, Username};
use crate::policy::Need;
use crate::site::{Done, PasswordChange, Route};

pub fn routes() -> [Route; 3] {
    [
        Route::new("/api/auth/setup", Need::Nothing)
            .api(Method::POST, api::setup, "Create the account")
            .takes::<Setup>()
            .answers::<Username>(201)
            .refuses(&[429, 503]),
        Route::new("/api/auth/login", Need::Nothing)
            .api(Method::POST, api::login, "Sign in with the password")
            .takes::<Login>()
            .answers::<Username>(200)
            .refuses(&[401, 429]),
        Route::new("/api/auth/password", Need::ADMIN)
            .api(Method::PUT, api::password, "Change the password")
            .takes::<PasswordChange>()
            .answers::<Done>(200)
            .refuses(&[429, 503]),
    ]
    .map(|route| route.only_if(|config| config.features.password.enabled))
}
