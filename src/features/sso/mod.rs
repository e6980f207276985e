//! Single sign-on through an OpenID Connect provider, and managing one's account at Logto.

mod claims;
pub mod credential;
mod discovery;
mod exchange;
pub mod flow;
mod guests;
mod logto;
pub mod pages;
mod profile;
pub mod profile_page;
pub mod provider;
pub mod recheck;
pub mod session;
mod settings;

use self::flow::CALLBACK;
use crate::policy::Need;
use crate::site::Route;

pub fn routes() -> impl Iterator<Item = Route> {
    let callback = Route::new(CALLBACK, Need::Nothing).get(pages::callback);
    profile::routes().into_iter().chain([callback.only_if(|config| config.features.sso.provider.is_some())])
}
