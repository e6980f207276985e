//! Minted keys: tokens that an admin makes at run time, and that live in the state.

mod api;
#[cfg(feature = "cli")]
pub mod command;
mod list_page;
mod new_page;

use http::Method;

use self::api::{KEYS, Key, MintedKey, NewKey};
use self::list_page::REVOKE_PAGE;
use self::new_page::{COPY_SCRIPT, TOKENS_PAGE};
use crate::policy::Need;
use crate::site::{Done, Route, asset, is_admin};

pub fn routes() -> Vec<Route> {
    vec![
        Route::new(KEYS, Need::ADMIN)
            .api(Method::GET, api::list, "List keys and configured tokens")
            .answers_list::<Key>()
            .api(Method::POST, api::create, "Mint a key")
            .takes::<NewKey>()
            .answers::<MintedKey>(201)
            .refuses(&[503]),
        Route::new("/api/auth/keys/{id}", Need::ADMIN)
            .api(Method::DELETE, api::delete, "Revoke a key")
            .answers::<Done>(200)
            .refuses(&[400, 404, 409, 503]),
        Route::new(TOKENS_PAGE, Need::ADMIN)
            .get(list_page::show)
            .post(list_page::create)
            .tab("Tokens", is_admin),
        Route::new(REVOKE_PAGE, Need::ADMIN).get(list_page::confirm_revoke).post(list_page::revoke),
        Route::new(COPY_SCRIPT, Need::Nothing)
            .get(async || asset("text/javascript; charset=utf-8", include_str!("copy.js"))),
    ]
}
