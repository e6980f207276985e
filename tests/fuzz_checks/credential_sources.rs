//! What must hold for a token in Basic or in a URL.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::Method;
use tokengate::internals::{AccessRequest, Headers, Target, sanitize_request};
use tokengate::internals::{query_of, url_token, without_url_token};

use crate::gate::{SNAPSHOT, TOKEN, permit};

pub fn seeds() -> Vec<Vec<u8>> {
    [format!("x:{TOKEN}"), format!("{TOKEN}:"), format!("/a?b=c&access_token={TOKEN}&access_token=own")]
        .map(Vec::from)
        .into()
}

/// Only the token gets in, and then it does not reach the service.
pub fn check(input: &[u8]) {
    let has_token = |bytes: &[u8]| String::from_utf8_lossy(bytes).contains(TOKEN);
    for (field, may_pass) in [(STANDARD.encode(input).into_bytes(), has_token(input)), (input.to_vec(), true)]
    {
        let mut headers = Headers::default();
        headers.append("authorization", [b"Basic ", &field[..]].concat());
        if let Some(permit) =
            permit(AccessRequest::new(Target::Service, Method::GET, b"/", &headers), &headers)
        {
            sanitize_request(&mut headers, &SNAPSHOT, &permit);
            assert!(may_pass && !headers.has("authorization"));
        }
    }
    let clean = without_url_token(&SNAPSHOT, input);
    assert!(url_token(&SNAPSHOT, query_of(&clean)).is_none());
    let mut pairs = url::form_urlencoded::parse(query_of(&clean));
    let is_named_plainly = String::from_utf8_lossy(&clean).contains(&format!("access_token={TOKEN}"));
    assert!(!is_named_plainly || pairs.all(|(name, value)| name != "access_token" || value != TOKEN));
}
