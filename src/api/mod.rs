//! The gate's own JSON routes, and what every way in has in common.

pub mod account;
pub mod endpoints;
mod hashing;
pub mod keys;
pub mod operations;
#[cfg(feature = "oidc")]
pub mod profile;
#[cfg(feature = "oidc")]
pub mod recheck;
pub mod session;
#[cfg(feature = "oidc")]
pub mod sso;
pub mod verify;
mod visit;

use http::Method;
use serde_json::json;

use self::endpoints::{Done, Endpoint};
pub use self::visit::{Form, JsonBody, Visit, blocking, query_value};
use crate::decision::Route;
use crate::reply::Problem;

pub fn endpoints() -> Vec<Endpoint> {
    use self::account::{Login, PasswordChange, Setup, Username};
    use self::keys::{Key, MintedKey, NewKey};
    use self::operations::{Health, Status};
    use self::session::{Me, TokenSignIn, Whoami};
    let (get, post, put, delete) = (|| Method::GET, || Method::POST, || Method::PUT, || Method::DELETE);
    vec![
        Endpoint::new(get(), Route::Healthz, operations::healthz, "Whether the process runs")
            .answers::<Health>(200),
        Endpoint::new(get(), Route::Readyz, operations::readyz, "Whether it takes traffic")
            .answers::<Health>(200)
            .refuses(&[503]),
        Endpoint::new(get(), Route::Metrics, operations::metrics, "Prometheus metrics")
            .responds(200, json!({ "text/plain": { "schema": { "type": "string" } } })),
        Endpoint::new(get(), Route::Status, operations::status, "Mode, source and last reload")
            .answers::<Status>(200),
        Endpoint::new(post(), Route::Reload, operations::reload, "Reload the config")
            .answers::<crate::gate::Changes>(200)
            .refuses(&[422]),
        forward_auth(Route::Verify, "Judge X-Forwarded-Method and X-Forwarded-Uri"),
        forward_auth(Route::VerifyOriginal, "Judge X-Original-Method and X-Original-URL"),
        forward_auth(Route::VerifyPath, "Judge this call's method and the path that follows this one"),
        Endpoint::new(get(), Route::Whoami, session::whoami, "Who the caller is").answers::<Whoami>(200),
        Endpoint::new(post(), Route::Session, session::create, "Sign in with a token")
            .takes::<TokenSignIn>()
            .answers::<Whoami>(200)
            .refuses(&[401, 429]),
        Endpoint::new(delete(), Route::Session, session::delete, "Sign out")
            .answers::<Whoami>(200)
            .refuses(&[503]),
        Endpoint::new(get(), Route::Me, session::me, "The signed-in user").answers::<Me>(200),
        Endpoint::new(post(), Route::UserLogout, session::logout, "Sign out")
            .answers::<Done>(200)
            .refuses(&[503]),
        Endpoint::new(get(), Route::Keys, keys::list, "List keys and configured tokens")
            .answers_list::<Key>(),
        Endpoint::new(post(), Route::Keys, keys::create, "Mint a key")
            .takes::<NewKey>()
            .answers::<MintedKey>(201)
            .refuses(&[503]),
        Endpoint::new(delete(), Route::Key, keys::delete, "Revoke a key")
            .answers::<Done>(200)
            .refuses(&[400, 404, 409, 503]),
        Endpoint::new(post(), Route::Setup, account::setup, "Create the account")
            .takes::<Setup>()
            .answers::<Username>(201)
            .refuses(&[429, 503]),
        Endpoint::new(post(), Route::PasswordLogin, account::login, "Sign in with the password")
            .takes::<Login>()
            .answers::<Username>(200)
            .refuses(&[401, 429]),
        Endpoint::new(put(), Route::Password, account::password, "Change the password")
            .takes::<PasswordChange>()
            .answers::<Done>(200)
            .refuses(&[429, 503]),
    ]
}

/// Answered in `front`, ahead of the router; listed for the document.
fn forward_auth(route: Route, summary: &str) -> Endpoint {
    let endpoint = Endpoint::new(Method::GET, route, async || Problem::internal(), summary);
    endpoint.responds(200, json!({})).responds(302, json!({})).refuses(&[401, 403])
}
