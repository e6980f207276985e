//! Single sign-on through an OpenID Connect provider, and managing one's account at Logto.

mod allowlist;
mod claims;
mod client_auth;
pub mod credential;
mod discovery;
mod exchange;
pub mod flow;
mod id_token;
pub mod logout;
mod logto;
pub mod pages;
mod profile;
pub mod profile_page;
pub mod provider;
pub mod recheck;
pub mod session;
mod settings;

use self::flow::CALLBACK;
use crate::policy::Requirement;
use crate::web::{Route, asset};

pub fn routes() -> impl Iterator<Item = Route> {
    let callback = Route::new(CALLBACK, Requirement::Public).get(pages::callback);
    let script = Route::new(pages::SCRIPT, Requirement::Public)
        .get(async || asset("text/javascript; charset=utf-8", include_str!("onward.js")));
    profile::routes()
        .into_iter()
        .chain([callback, script].map(|route| route.only_if(|config| config.features.sso.provider.is_some())))
}
