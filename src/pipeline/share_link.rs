//! Share links: exchanges a token in the URL for the session cookie, so that it leaves the address bar before a page
//! loads.

use axum::response::Response;
use http::StatusCode;

use super::Pipeline;
use crate::auth::{
    AccessRequest, CredentialSource, Permit, Plaintext, RequestContext, Snapshot, decide, url_token,
    without_url_token,
};
use crate::credential::{Token, TokenHash};
use crate::message::{as_text, with_base};
use crate::response::{is_page_load, redirect_to, safe_next, with_cookie};
use crate::runtime::Actor;
use crate::web::cookie_for;

/// Returns the gate's token in `query`, and notes its hash in `request`.
#[inline]
pub fn find_token(snapshot: &Snapshot, request: &mut AccessRequest, query: &[u8]) -> Option<Plaintext> {
    let token = url_token(snapshot, query)?;
    request.url_token = Some(Box::new(TokenHash::of(&token)));
    Some(token)
}

impl Pipeline {
    /// The redirect to `url` without its token, if a browser is loading a page.
    pub(super) fn exchange_for_cookie(
        &self,
        ctx: &RequestContext<'_>,
        permit: &Permit,
        token: &[u8],
        url: &[u8],
    ) -> Option<Response> {
        let RequestContext { snapshot, client, .. } = ctx;
        if !is_page_load(permit.request(), client.headers) {
            return None;
        }
        // Following a link must not replace a session that opens the page anyway.
        let without_token =
            AccessRequest { url_token: None, secondary_targets: Vec::new(), ..permit.request().clone() };
        let caller = permit
            .caller()
            .filter(|caller| caller.source == CredentialSource::Url && decide(ctx, without_token).is_err());
        let cookie = caller.and_then(|caller| {
            let token = Token::from_input(&String::from_utf8_lossy(token));
            let signed_in = cookie_for(snapshot, client, &token).ok()?;
            self.runtime.audit.record("sign_in", &Actor::new(Some(caller), client.address()), "link");
            signed_in.cookie
        });
        let clean = with_base(client.mount().base, &as_text(&without_url_token(snapshot, url)));
        Some(with_cookie(cookie, redirect_to(StatusCode::FOUND, &safe_next(client.config, Some(&clean)))))
    }
}
