//! A token in the URL. A browser trades it for the cookie, so that it leaves the address bar before any page loads.

use axum::response::Response;
use http::StatusCode;

use crate::auth::{
    AccessRequest, ClientInfo, CredentialSource, Permit, Plaintext, Snapshot, decide, url_token,
    without_url_token,
};
use crate::credential::{Token, TokenHash};
use crate::message::{as_text, with_base};
use crate::response::{is_page_load, redirect_to, safe_next, with_cookie};
use crate::runtime::{Actor, Runtime};
use crate::util::time;
use crate::web::cookie_for;

#[inline]
pub fn note_token(snapshot: &Snapshot, request: &mut AccessRequest, query: &[u8]) -> Option<Plaintext> {
    let token = url_token(snapshot, query)?;
    request.url_token = Some(Box::new(TokenHash::of(&token)));
    Some(token)
}

/// The redirect to `url` without its token, if a browser is loading a page.
pub fn trade(
    runtime: &Runtime,
    snapshot: &Snapshot,
    (permit, client): (&Permit, &ClientInfo<'_>),
    token: &[u8],
    url: &[u8],
) -> Option<Response> {
    if !is_page_load(permit.request(), client.headers) {
        return None;
    }
    // Following a link must not cost anyone a sign-in that opens the page anyway.
    let is_signed_in = || {
        let request =
            AccessRequest { url_token: None, secondary_targets: Vec::new(), ..permit.request().clone() };
        decide(snapshot, request, client, time::now()).is_ok()
    };
    let caller = permit.caller().filter(|caller| caller.source == CredentialSource::Url && !is_signed_in());
    let cookie = caller.and_then(|caller| {
        let signed_in =
            cookie_for(snapshot, client, &Token::from_input(&String::from_utf8_lossy(token))).ok()?;
        runtime.audit().record("sign_in", &Actor::new(Some(caller), client.address()), "link");
        signed_in.cookie
    });
    let clean = with_base(client.site().base, &as_text(&without_url_token(snapshot, url)));
    Some(with_cookie(cookie, redirect_to(StatusCode::FOUND, &safe_next(client.config, Some(&clean)))))
}
