//! Single sign-on as a `LoginMethod`: the sign-in button, the interstitial page, the callback and sign-out.

use axum::response::{IntoResponse, Response};
use http::header::REFRESH;
use maud::{Markup, html};

use super::credential::{OidcUser, open_cookie};
use super::flow::{self, Pending};
use super::provider::Oidc;
use super::settings::OidcConfig;
use super::{logout, profile_page};
use crate::config::Config;
use crate::response::{ApiError, LOGIN, escape, is_navigation, safe_next, see_other, with_cookie};
use crate::util::time::format_time;
use crate::web::{
    BoxFuture, Form, Layout, LoginMethod, MaybeHandled, RouteContext, SignOutResult, UserInfo, error_page,
    page,
};

pub const SCRIPT: &str = "/auth/onward.js";

impl LoginMethod for Oidc {
    fn is_on(&self, config: &Config) -> bool {
        OidcConfig::of(config).is_some()
    }

    fn form(&self, ctx: &RouteContext, _: Option<&Form>) -> Option<Markup> {
        Some(link(ctx, false))
    }

    fn user(&self, ctx: &RouteContext) -> Option<UserInfo> {
        let caller = ctx.caller.as_ref()?;
        let (_, sso) = OidcUser::of(caller)?;
        Some(UserInfo {
            id: sso.user.sub.clone(),
            name: sso.name.clone().unwrap_or_else(|| caller.display_name().to_owned()),
            email: sso.user.email.clone(),
            created_at: sso.member_since.map(format_time),
            ..UserInfo::default()
        })
    }

    fn account_page<'a>(&self, ctx: &'a RouteContext, posted: Option<&'a Form>) -> BoxFuture<'a, Response> {
        Box::pin(profile_page::respond(ctx, posted))
    }

    fn redirect<'a>(&self, ctx: &'a RouteContext) -> MaybeHandled<'a, Response> {
        let is_only_method = ctx.login_methods().count() == 1 && ctx.snapshot.token_count() == 0;
        // Right after logging out, the provider might sign the user straight back in.
        let is_automatic = is_only_method && ctx.query("signed_out").is_none();
        Box::pin(async move {
            if !ctx.query("with").map_or(is_automatic, |method| method == "oidc") {
                return None;
            }
            Some(if let Some(page) = interstitial(ctx) { Ok(page) } else { flow::begin(ctx).await })
        })
    }

    fn sign_out<'a>(&self, ctx: &'a RouteContext, response: Response) -> SignOutResult<'a> {
        let Some((session, sso)) = open_cookie(&ctx.request_context()) else {
            return Err(response);
        };
        Ok(Box::pin(logout::sign_out(ctx, self.sessions.clone(), session, sso, response)))
    }
}

/// A page whose script saves the URL's fragment and then continues to the provider. `None` for a client that is not a
/// browser, which is redirected directly.
pub fn interstitial(ctx: &RouteContext) -> Option<Response> {
    let is_browser = ctx.headers.text("user-agent").is_some_and(|agent| agent.starts_with("Mozilla/"));
    (is_browser && is_navigation(&ctx.headers) && ctx.query("with").is_none()).then(|| {
        page(ctx, Layout::Dialog, "Sign in", html! { section .card { h1 { "Sign in" } (link(ctx, true)) } })
    })
}

fn link(ctx: &RouteContext, auto_redirect: bool) -> Markup {
    let target =
        format!("?with=oidc&next={}", escape(&safe_next(&ctx.snapshot.config, ctx.next().as_deref())));
    html! {
        a #onward .button.primary.wide href=(target) data-goes[auto_redirect] { "Continue with single sign-on" }
        script src=(ctx.link(SCRIPT)) {}
    }
}

pub async fn callback(ctx: RouteContext) -> Response {
    let pending = match Pending::find(&ctx) {
        Ok(pending) => pending,
        Err(error) => return failed(&ctx, &error, ""),
    };
    let (clearing, next) = (pending.clearing_cookie(&ctx), pending.next.clone());
    let response = match pending.finish(&ctx).await {
        Ok(signed_in) => with_cookie(signed_in.cookie, redirect_next(&ctx, &next)),
        Err(error) => failed(&ctx, &error, &next),
    };
    with_cookie(clearing, response)
}

/// A browser withholds a `SameSite=Strict` cookie throughout a redirect chain that began on another site. In that case,
/// a page with a `Refresh` header starts a new navigation.
fn redirect_next(ctx: &RouteContext, next: &str) -> Response {
    if ctx.snapshot.config.auth.session.same_site != "Strict" {
        return see_other(next);
    }
    let content =
        html! { section .card { h1 { "Signed in" } a .button.primary.wide href=(next) { "Continue" } } };
    ([(REFRESH, format!("0; url={next}"))], page(ctx, Layout::Dialog, "Signed in", content)).into_response()
}

fn failed(ctx: &RouteContext, error: &ApiError, next: &str) -> Response {
    let again = format!("{}?next={}", ctx.link(LOGIN), escape(next));
    error_page(ctx, "Not signed in", error, ("Try again", again))
}
