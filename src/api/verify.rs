//! Forward auth: the verdict on a request that another proxy carries.

use axum::response::Response;
use http::header::LOCATION;
use http::{HeaderValue, StatusCode};

use super::redirect::sign_in_url;
use super::{query_value, redirect_to, refusal_reply};
use crate::gate::{Client, Permit, Question, Refused, identity_headers};
use crate::headers::Headers;

/// The headers of a 200 with no body.
pub fn allow(mut permit: Permit) -> Headers {
    let mut headers = Headers::with_room_for(0, 0);
    identity_headers::describe_in_full(&mut headers, permit.caller());
    headers.append("cache-control", "no-store");
    if let Some(renewal) = permit.take_renewal() {
        headers.append("set-cookie", renewal);
    }
    headers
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
