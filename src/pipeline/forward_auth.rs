//! Forward auth: the verdict on a request that another proxy carries.
//!
//! A client can add any header that its proxy does not set, so each way of stating the request has its own route.

use std::borrow::Cow;
use std::sync::Once;

use axum::response::Response;
use http::header::{LOCATION, SET_COOKIE, WWW_AUTHENTICATE};
use http::{HeaderName, HeaderValue, Method, StatusCode};
use serde_json::Value;

use super::denial::error_of;
use super::enforce::Enforcer;
use super::sanitize::{headers_to_remove, headers_with_credentials, set_identity_headers};
use super::{IncomingRequest, Outcome, Pipeline, share_link};
use crate::auth::{AccessRequest, ClientInfo, Denied, Permit, Snapshot, query_of, without_url_token};
use crate::config::API_KEY;
use crate::message::{Head, Headers, Name, Url, host_name, query_value};
use crate::response::{ErrorRenderer, redirect_to, sign_in_url};
use crate::web::ForwardAuthMode;

const METHOD: &str = "x-forwarded-method";
const URI: &str = "x-forwarded-uri";

impl Pipeline {
    /// Answers a forward-auth call. Its route's own path ends at `route_end`.
    pub(super) fn forward_auth(
        &self,
        mode: ForwardAuthMode,
        route_end: usize,
        call: &IncomingRequest,
    ) -> Outcome {
        let IncomingRequest { head, peer, generation, .. } = call;
        let (headers, snapshot) = (&mode.normalize(head, route_end), &*generation.snapshot);
        let mut enforcer = Enforcer::new(&self.runtime, generation, headers, *peer);
        let (mut request, url) = (AccessRequest::forwarded(headers), ForwardAuthMode::stated_url(headers));
        let url_token = share_link::find_token(snapshot, &mut request, query_of(url));
        let permit = match enforcer.decide(request) {
            Ok(permit) => permit,
            Err(denied) => return self.deny_forward_auth(&mut enforcer, &denied, mode, head),
        };
        // The gate never sees such a request end, so only the rate applies.
        if let Some(Err(reason)) =
            enforcer.limits_of(&permit).map(|limits| self.runtime.limiter().charge(limits))
        {
            return self.deny_forward_auth(&mut enforcer, &permit.deny(reason), mode, head);
        }
        enforcer.begin(&permit, None).record_status(StatusCode::OK);
        let redirect =
            url_token.and_then(|token| self.exchange_for_cookie(&enforcer.ctx, &permit, &token, url));
        match redirect.map(|redirect| mode.redirect(head, redirect)) {
            Some(Ok(redirect)) => Outcome::Respond(redirect),
            Some(Err(cookie)) => Outcome::ForwardAuthOk(mode.allow(&permit, cookie, head, snapshot)),
            None => Outcome::ForwardAuthOk(mode.allow(&permit, None, head, snapshot)),
        }
    }

    fn deny_forward_auth(
        &self,
        enforcer: &mut Enforcer<'_>,
        denied: &Denied,
        mode: ForwardAuthMode,
        head: &Head,
    ) -> Outcome {
        enforcer.record_denied(denied);
        let client = &enforcer.ctx.client;
        let renderer = ErrorRenderer::of(&denied.request, client, false);
        let body = renderer.body(&error_of(denied, client.config));
        Outcome::Respond(mode.deny(
            denied,
            client,
            head,
            self.render_denial(denied, client, renderer, ""),
            &body,
        ))
    }
}

impl ForwardAuthMode {
    /// The call's headers as the first dialect has them, without what a client could have added.
    pub fn normalize(self, head: &Head, route_end: usize) -> Cow<'_, Headers> {
        let sent = &head.headers;
        let stated: Option<(&[u8], &[u8], &[u8])> = match self {
            Self::Forwarded if conflicts_with_envoy(head) => None,
            Self::Forwarded => return Cow::Borrowed(sent),
            Self::Original => original_url(sent)
                .filter(|url| is_routed_by(url, sent))
                .zip(sent.only("x-original-method"))
                .map(|(url, method)| (method, url.authority, url.rest)),
            Self::Path => sent
                .only("host")
                .map(|host| (head.method.as_str().as_bytes(), host, &head.target.as_bytes()[route_end..])),
        };
        let mut headers = sent.clone();
        headers.remove_where(|name| name.starts_with(b"x-original-"));
        [METHOD, URI, ClientInfo::FORWARDED_HOST].into_iter().for_each(|name| headers.remove(name));
        if self == Self::Original {
            // Plain HTTP may only mean that TLS ended further out, so that is left to `public_url`.
            headers.remove(ClientInfo::FORWARDED_PROTO);
            if original_url(sent).is_some_and(|url| url.is_https()) {
                headers.append(ClientInfo::FORWARDED_PROTO, "https");
            }
        }
        // Envoy joins a repeated header for the gate, but not for the service. This makes it count as repeated.
        for name in ["destination", "x-amz-copy-source"] {
            if self == Self::Path && sent.all(name).any(|value| value.contains(&b',')) {
                headers.append(name, "");
            }
        }
        // These proxies pass any upgrade on, and the gate cannot see into a tunnel.
        let is_tunnel = sent.items("upgrade").any(|protocol| !protocol.eq_ignore_ascii_case(b"websocket"));
        if let Some((method, host, uri)) = stated.filter(|_| !is_tunnel) {
            for (name, value) in
                [(METHOD, method), (URI, uri), (ClientInfo::FORWARDED_HOST, host), ("host", host)]
            {
                headers.set(name, value);
            }
        }
        Cow::Owned(headers)
    }

    /// The path and query in what [`normalize`](Self::restate) gave.
    pub fn stated_url(normalized: &Headers) -> &[u8] {
        normalized.only(URI).unwrap_or(b"/")
    }

    /// The headers of a 200 with no body.
    pub fn allow(
        self,
        permit: &Permit,
        cookie: Option<HeaderValue>,
        head: &Head,
        snapshot: &Snapshot,
    ) -> Headers {
        let mut headers = Headers::with_room_for(0, 0);
        set_identity_headers(&mut headers, permit.caller());
        headers.put(&const { Name::new("cache-control") }, "no-store");
        if let Some(cookie) = cookie.or_else(|| permit.renewal().cloned()) {
            headers.append("set-cookie", cookie);
        }
        let carriers = headers_with_credentials(&head.headers, snapshot, permit).map(str::as_bytes);
        if self == Self::Path {
            let unwanted: Vec<&[u8]> = carriers.chain(headers_to_remove(&head.headers)).collect();
            headers.append("x-envoy-auth-headers-to-remove", unwanted.join(&b','));
        } else {
            // Every recipe takes these out unasked, and most calls have no other.
            let has_basic = head
                .headers
                .get("authorization")
                .and_then(|sent| sent.get(..6))
                .is_some_and(|scheme| !scheme.eq_ignore_ascii_case(b"bearer"));
            let is_usual =
                |name: &[u8]| name == API_KEY.as_bytes() || (name == b"authorization" && !has_basic);
            let unwanted: Vec<&[u8]> = carriers.filter(|name| !is_usual(name)).collect();
            if !unwanted.is_empty() {
                headers.append("x-tokengate-remove", unwanted.join(&b','));
            }
        }
        if permit.request().url_token.is_some() {
            let url = match self {
                Self::Forwarded => Self::stated_url(&head.headers),
                Self::Original => original_url(&head.headers).map_or(&[][..], |url| url.rest),
                Self::Path => head.target.as_bytes(),
            };
            headers.append("x-tokengate-query", [b"?", query_of(&without_url_token(snapshot, url))].concat());
        }
        headers
    }

    /// Has the proxy pass `onward` to the browser. ingress-nginx cannot, and the error is the cookie that it can pass.
    pub fn redirect(self, head: &Head, mut onward: Response) -> Result<Response, Option<HeaderValue>> {
        match self {
            _ if self.passes_redirects(head) => {}
            Self::Original => return Err(onward.headers_mut().remove(SET_COOKIE)),
            _ => *onward.status_mut() = StatusCode::UNAUTHORIZED,
        }
        Ok(onward)
    }

    /// Only 401 or 403, as nginx makes a 500 of all else; or a redirect or 429, if the proxy would pass that on.
    pub fn deny(
        self,
        denied: &Denied,
        client: &ClientInfo<'_>,
        head: &Head,
        mut response: Response,
        body: &Value,
    ) -> Response {
        let sign_in = sign_in_url(client, denied, Self::stated_url(client.headers));
        if let Some(url) = sign_in.as_ref().filter(|_| self.passes_redirects(head)) {
            return redirect_to(StatusCode::FOUND, url);
        }
        let is_passed_on = response.status() == StatusCode::TOO_MANY_REQUESTS && self.passes_redirects(head);
        if response.status() != StatusCode::UNAUTHORIZED && !is_passed_on {
            *response.status_mut() = StatusCode::FORBIDDEN;
        }
        let headers = response.headers_mut();
        // nginx cannot escape a URL into `next` by itself, so its recipe redirects to this.
        headers.extend(sign_in.and_then(|url| HeaderValue::try_from(url).ok()).map(|url| (LOCATION, url)));
        if !self.passes_redirects(head) {
            // Nor does it pass on a body, or a second challenge.
            headers.extend(
                HeaderValue::try_from(body.to_string())
                    .ok()
                    .map(|body| (HeaderName::from_static("x-tokengate-refusal"), body)),
            );
            let challenges: Vec<&[u8]> =
                headers.get_all(WWW_AUTHENTICATE).iter().map(HeaderValue::as_bytes).collect();
            if let Some(joined) =
                HeaderValue::from_bytes(&challenges.join(&b", "[..])).ok().filter(|joined| !joined.is_empty())
            {
                headers.insert(WWW_AUTHENTICATE, joined);
            }
        }
        response
    }

    fn passes_redirects(self, head: &Head) -> bool {
        self == Self::Path || query_value(head.target.query(), "redirect").is_some_and(|value| value == "1")
    }
}

/// Envoy calls with its client's method. It sets no `X-Forwarded-Uri` unless told to, and there is no seeing if it was.
fn conflicts_with_envoy(head: &Head) -> bool {
    static WARNING: Once = Once::new();
    if !(head.headers.has("x-envoy-internal") && head.headers.has("content-length")) {
        return false;
    }
    WARNING.call_once(|| {
        tracing::warn!(
            "Envoy seems to call /api/auth/verify, where a client can state another request than its own unless \
             Envoy overwrites X-Forwarded-Method and -Uri; give it path_prefix: …/api/auth/verify-path instead"
        );
    });
    head.method != Method::GET && head.headers.only(METHOD) != Some(head.method.as_str().as_bytes())
}

fn original_url(headers: &Headers) -> Option<Url<'_>> {
    headers.only("x-original-url").and_then(Url::split_plain)
}

/// ingress-nginx states the `Host` header, but routes by an absolute target's host. Its recipe states that one too.
fn is_routed_by(url: &Url<'_>, headers: &Headers) -> bool {
    headers.all("x-original-host").all(|routed| host_name(routed) == host_name(url.authority))
}
