//! A token in the URL. A browser trades it for the cookie, so that it leaves the address bar before any page loads.

use axum::response::Response;
use http::StatusCode;

use crate::credential::{Token, TokenHash};
use crate::decision::carriers::{Plaintext, url_token, without_url_token};
use crate::decision::{Carrier, Client, Permit, Question, Snapshot, decide};
use crate::gate::{Actor, Gate};
use crate::message::{as_text, with_base};
use crate::reply::{is_page_load, redirect_to, safe_next, with_cookie};
use crate::site::cookie_for;
use crate::time;

#[inline]
pub fn note_token(snapshot: &Snapshot, question: &mut Question, query: &[u8]) -> Option<Plaintext> {
    let token = url_token(snapshot, query)?;
    question.url_token = Some(Box::new(TokenHash::of(&token)));
    Some(token)
}

/// The redirect to `url` without its token, if a browser is loading a page.
pub fn trade(
    gate: &Gate,
    snapshot: &Snapshot,
    (permit, client): (&Permit, &Client<'_>),
    token: &[u8],
    url: &[u8],
) -> Option<Response> {
    if !is_page_load(permit.question(), client.headers) {
        return None;
    }
    // Following a link must not cost anyone a sign-in that opens the page anyway.
    let is_signed_in = || {
        let question = Question { url_token: None, elsewhere: Vec::new(), ..permit.question().clone() };
        decide(snapshot, question, client, time::now()).is_ok()
    };
    let caller = permit.caller().filter(|caller| caller.carrier == Carrier::Url && !is_signed_in());
    let cookie = caller.and_then(|caller| {
        let signed_in = cookie_for(snapshot, client, &Token::pasted(&String::from_utf8_lossy(token))).ok()?;
        gate.audit().record("sign_in", &Actor::new(Some(caller), client.address()), "link");
        signed_in.cookie
    });
    let clean = with_base(client.site().base, &as_text(&without_url_token(snapshot, url)));
    Some(with_cookie(cookie, redirect_to(StatusCode::FOUND, &safe_next(client.config, Some(&clean)))))
}
