//! Forward auth: the verdict on a request that another proxy carries.

use axum::body::Body;
use axum::response::Response;
use http::header::{CACHE_CONTROL, LOCATION, SET_COOKIE};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::redirect::sign_in_url;
use super::{query_value, redirect_to, refusal_reply};
use crate::gate::identity_headers::{self, EMAIL, ROLE, USER};
use crate::gate::{Client, Permit, Question, Refused};

pub fn allow(mut permit: Permit) -> Response {
    let mut headers = HeaderMap::with_capacity(5);
    // Always present, so that the proxy overwrites whatever the client sent under these names.
    let [user, role, email] = permit.caller().map(identity_headers::values).unwrap_or_default();
    for (name, value) in [(USER, user), (ROLE, role), (EMAIL, email)] {
        headers.insert(name, value.unwrap_or(const { HeaderValue::from_static("") }));
    }
    headers.insert(CACHE_CONTROL, const { HeaderValue::from_static("no-store") });
    if let Some(renewal) = permit.take_renewal() {
        headers.insert(SET_COOKIE, renewal);
    }
    let mut response = Response::new(Body::empty());
    *response.headers_mut() = headers;
    response
}

/// Only 401 or 403, as nginx makes a 500 of all else; or a redirect, if the proxy asks for that.
pub fn refuse(refused: &Refused, client: &Client<'_>, query: &str) -> Response {
    let sign_in = sign_in_url(client, refused, Question::forwarded_uri(client.headers).unwrap_or(b"/"));
    if let Some(url) = sign_in
        .as_ref()
        .filter(|_| query_value(query.as_bytes(), "redirect").is_some_and(|value| value == "1"))
    {
        return redirect_to(StatusCode::FOUND, url);
    }
    let mut response =
        refusal_reply(refused, client.config, &String::from_utf8_lossy(&refused.question.path));
    if response.status() != StatusCode::UNAUTHORIZED {
        *response.status_mut() = StatusCode::FORBIDDEN;
    }
    // nginx cannot escape a URL into `next` by itself, so its recipe redirects to this.
    response
        .headers_mut()
        .extend(sign_in.and_then(|url| HeaderValue::try_from(url).ok()).map(|url| (LOCATION, url)));
    response
}
