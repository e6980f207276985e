//! Adjusts a service's response: cookie renewal, `Referrer-Policy` and the body filter.

use std::sync::Arc;

use axum::body::Body;
use http::HeaderValue;

use super::Pipeline;
use crate::auth::Permit;
use crate::message::Headers;

impl Pipeline {
    /// Whether [`finalize_response`](Self::finalize_response) has anything to do.
    #[inline]
    pub fn changes_response(permit: &Permit) -> bool {
        permit.request().url_token.is_some() || permit.renewal().is_some() || permit.request().calls.is_some()
    }

    pub fn finalize_response(&self, permit: &Arc<Permit>, headers: &mut Headers, body: &mut Body) {
        // The page's URL holds a token, which must not leak through `Referer`.
        if permit.request().url_token.is_some() {
            headers.set("referrer-policy", "no-referrer");
        }
        if let Some(renewal) = permit.renewal() {
            add_renewal(headers, renewal);
        }
        if let (Some(_), Some(filter)) = (&permit.request().calls, &self.body_filter) {
            *body = filter.response_body_filter(&self.runtime, permit, headers, std::mem::take(body));
        }
    }
}

/// Adds a renewed cookie to the service's response, which a shared cache must then not keep.
fn add_renewal(headers: &mut Headers, renewal: &HeaderValue) {
    headers.append("set-cookie", renewal);
    let is_for_shared_caches = |directive: &[u8]| {
        let directive = directive.to_ascii_lowercase();
        ["public", "private", "s-maxage"].iter().any(|name| directive.starts_with(name.as_bytes()))
    };
    let kept = headers.items("cache-control").filter(|directive| !is_for_shared_caches(directive));
    let value = std::iter::once(&b"private"[..]).chain(kept).collect::<Vec<_>>().join(&b", "[..]);
    headers.set("cache-control", value);
}
