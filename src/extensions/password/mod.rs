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
use crate::policy::Requirement;
use crate::web::{OkResponse, PasswordChange, Route};

pub fn routes() -> [Route; 3] {
    [
        Route::new("/api/auth/setup", Requirement::Public)
            .api(Method::POST, api::setup, "Create the account")
            .request_body::<Setup>()
            .response::<Username>(201)
            .errors(&[429, 503]),
        Route::new("/api/auth/login", Requirement::Public)
            .api(Method::POST, api::login, "Sign in with the password")
            .request_body::<Login>()
            .response::<Username>(200)
            .errors(&[401, 429]),
        Route::new("/api/auth/password", Requirement::ADMIN)
            .api(Method::PUT, api::password, "Change the password")
            .request_body::<PasswordChange>()
            .response::<OkResponse>(200)
            .errors(&[429, 503]),
    ]
    .map(|route| route.only_if(|config| config.features.password.enabled))
}
