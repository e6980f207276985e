//! The password account: a single admin who signs in with a user name and a password.

mod api;
#[cfg(feature = "cli")]
mod command;
mod credential;
mod hash;
mod pages;
mod settings;

use std::sync::Arc;

use http::Method;

use self::api::{Login, Setup, Username};
use self::credential::PasswordAccount;
pub use self::credential::account;
use self::settings::PasswordConfig;
use crate::policy::Requirement;
use crate::registry::Registry;
use crate::web::{OkResponse, PasswordChange, Route};

pub fn register(registry: &mut Registry) {
    registry.sections.global.push(settings::SECTION);
    registry.authenticators.push(Arc::new(PasswordAccount));
    registry.lifecycles.push(Arc::new(PasswordAccount));
    registry.login_methods.push(Arc::new(PasswordAccount));
    registry.routes.extend(routes());
    #[cfg(feature = "cli")]
    registry.commands.push(command::command());
}

fn routes() -> [Route; 3] {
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
    .map(|route| route.only_if(|config| PasswordConfig::of(config).enabled))
}
