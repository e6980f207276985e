//! How extensions add ways for people to sign in, besides pasting a token.

use std::pin::Pin;

use axum::response::Response;
use maud::Markup;

use super::{Form, RouteContext, UserInfo};
use crate::auth::Authenticated;
use crate::config::Config;
use crate::response::ApiError;

pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// An extension's part of the sign-in, sign-out and account pages.
pub trait LoginMethod: Send + Sync {
    /// No other method is called while this is false.
    fn is_on(&self, config: &Config) -> bool;

    /// Its form or button on the sign-in page. `failed` is what was typed the last time.
    fn form(&self, ctx: &RouteContext, failed: Option<&Form>) -> Option<Markup>;

    /// The caller, if they signed in this way.
    fn user(&self, ctx: &RouteContext) -> Option<UserInfo>;

    /// The account page of such a caller.
    fn account_page<'a>(&self, ctx: &'a RouteContext, posted: Option<&'a Form>) -> BoxFuture<'a, Response>;

    /// The sign-in page's title while the method has yet to be set up.
    fn setup_title(&self, _ctx: &RouteContext) -> Option<&'static str> {
        None
    }

    /// Signs in with a posted form. `None` unless the form is this method's.
    fn submit<'a>(
        &self,
        _ctx: &'a RouteContext,
        _form: &'a Form,
    ) -> BoxFuture<'a, Option<Result<Authenticated, ApiError>>> {
        Box::pin(async { None })
    }

    /// A response in place of the sign-in page, such as a redirect to a provider.
    fn redirect<'a>(&self, _ctx: &'a RouteContext) -> BoxFuture<'a, Option<Result<Response, ApiError>>> {
        Box::pin(async { None })
    }

    /// For a method that has more to end than the cookie. It hands `response` back if the session is not its own.
    #[expect(clippy::result_large_err, reason = "signing out is rare")]
    fn sign_out<'a>(
        &self,
        _ctx: &'a RouteContext,
        response: Response,
    ) -> Result<BoxFuture<'a, Response>, Response> {
        Err(response)
    }
}
