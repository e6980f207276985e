//! Ending a sign-in at the provider too.

use std::sync::Arc;

use axum::response::Response;
use http::HeaderValue;
use http::header::LOCATION;

use super::credential::{OidcUser, suspended_caller};
use super::discovery::Freshness;
use super::flow::{CALLBACK, provider, redirect_uri};
use super::provider::OidcResult;
use super::session::{OidcSession, SessionCache};
use crate::credential::Session;
use crate::response::LOGOUT;
use crate::util::time;
use crate::web::{RouteContext, cookie_holder, end_session};

/// It goes in a URL.
const MAX_HINT_LEN: usize = 3500;

/// Signs out here first, since the provider may take a while. `presented` is the session in the request's cookie.
pub async fn sign_out(
    ctx: &RouteContext,
    sessions: Arc<SessionCache>,
    session: Session,
    presented: Arc<OidcSession>,
    response: Response,
) -> Response {
    // Read first, because ending the session forgets its latest refresh token.
    let latest = sessions.latest(session.id, &presented);
    let holder = cookie_holder(ctx).unwrap_or_else(|| suspended_caller(session, presented));
    if let Some((session, _)) = OidcUser::of(&holder) {
        sessions.end(session.id, time::now());
    }
    let response = end_session(ctx, Some(holder), response).await;
    match latest {
        Some(sso) => finish(ctx, sso, response).await,
        None => response,
    }
}

/// Revokes the refresh token, so that no copy of the cookie passes a recheck. A redirect goes to the provider's page.
async fn finish(ctx: &RouteContext, sso: Arc<OidcSession>, mut signed_out: Response) -> Response {
    let (task_ctx, has_browser) = (ctx.clone(), signed_out.status().is_redirection());
    // In a task of its own, so that a browser that goes away cannot leave it half done.
    let ended = tokio::spawn(async move {
        end(&task_ctx, &sso, has_browser).await.unwrap_or_else(|error| {
            task_ctx
                .runtime
                .audit()
                .record_limited("provider_failed", &task_ctx.actor(), || format!("signing out: {error}"));
            None
        })
    });
    if let Ok(Some(Ok(page))) = ended.await.map(|page| page.map(HeaderValue::try_from)) {
        signed_out.headers_mut().insert(LOCATION, page);
    }
    signed_out
}

async fn end(ctx: &RouteContext, sso: &OidcSession, has_browser: bool) -> OidcResult<Option<String>> {
    const PAGE: &str = "end_session_endpoint";
    const REVOCATION: &str = "revocation_endpoint";
    let Ok(provider) = provider(ctx) else { return Ok(None) };
    let metadata = provider.discover(Freshness::Cached).await?;
    let goes_on = has_browser && provider.config.logs_out_at_provider && metadata.endpoint(PAGE).is_ok()
// Nobody is sent to a dead page.
&& provider.discover(Freshness::Latest).await.is_ok();
    let (mut refresh_token, mut hint) = (sso.refresh_token.clone(), sso.id_token.clone());
    if let Some(token) = refresh_token.as_ref().filter(|_| goes_on && hint.is_none())
        && let Ok(fresh) = provider.refresh(token).await
    {
        (refresh_token, hint) = (fresh.refresh_token.or(refresh_token), fresh.id_token);
    }
    if let Some(token) = refresh_token.filter(|_| metadata.endpoint(REVOCATION).is_ok()) {
        let answer = provider
            .post(&metadata, REVOCATION, &[("token", &token), ("token_type_hint", "refresh_token")])
            .await;
        match answer {
            Ok((200..300, _)) => {}
            Ok((status, _)) => {
                tracing::warn!("the provider did not revoke a refresh token: it answers {status}")
            }
            Err(error) => tracing::warn!("the provider did not revoke a refresh token. {error}"),
        }
    }
    let callback = redirect_uri(ctx, &provider.config);
    let way_back = format!("{}{LOGOUT}", callback.trim_end_matches(CALLBACK));
    let mut parameters =
        vec![("client_id", provider.config.client_id.as_str()), ("post_logout_redirect_uri", &way_back)];
    parameters.extend(
        hint.as_deref().filter(|hint| hint.len() <= MAX_HINT_LEN).map(|hint| ("id_token_hint", hint)),
    );
    goes_on.then(|| metadata.page(PAGE, &parameters)).transpose()
}
