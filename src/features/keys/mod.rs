//! Minted keys: tokens that an admin makes at run time, and that live in the state.

mod api;
mod change;
#[cfg(feature = "cli")]
pub mod command;
mod fields;
mod list_page;
mod new_page;
mod standing;
mod token_page;

use http::Method;

use self::api::{KEYS, Key, MintedKey, NewKey};
use self::change::{KeyChange, Rotation};
use self::new_page::COPY_SCRIPT;
use self::token_page::REVOKE_PAGE;
use crate::policy::Need;
use crate::reply::TOKENS_PAGE;
use crate::site::{Done, Route, asset, is_admin, is_id};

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
            .refuses(&[400, 404, 409, 503])
            .api(Method::PATCH, change::patch, "Change a key's limits and networks")
            .takes::<KeyChange>()
            .answers::<Key>(200)
            .refuses(&[404, 409, 503]),
        Route::new("/api/auth/keys/{id}/rotate", Need::ADMIN)
            .followed_by(|rest, _| rest.strip_suffix("/rotate").is_some_and(is_id))
            .api(Method::POST, change::post_rotation, "Mint a successor to a key, and let the old one expire")
            .takes::<Rotation>()
            .answers::<MintedKey>(201)
            .refuses(&[404, 409, 503]),
        Route::new(TOKENS_PAGE, Need::ADMIN)
            .get(list_page::show)
            .post(list_page::submit)
            .tab("Tokens", is_admin),
        Route::new(REVOKE_PAGE, Need::ADMIN).get(token_page::confirm_revoke).post(token_page::revoke),
        Route::new(COPY_SCRIPT, Need::Nothing)
            .get(async || asset("text/javascript; charset=utf-8", include_str!("copy.js"))),
    ]
}
