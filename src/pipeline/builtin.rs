//! Calls the handler of one of the gate's own routes.

use axum::extract::Request;
use axum::response::Response;
use axum::routing::MethodRouter;
use http::HeaderValue;
use http::header::{CACHE_CONTROL, SET_COOKIE, X_CONTENT_TYPE_OPTIONS};
use tower_service::Service;

use super::{IncomingRequest, Pipeline};
use crate::auth::Permit;
use crate::message::as_text;
use crate::web::RouteContext;

/// An authorized request for a built-in route.
pub struct BuiltinCall {
    pub permit: Permit,
    pub handlers: MethodRouter,
    /// What follows the route's own path.
    pub rest: String,
}

impl Pipeline {
    pub async fn call_handler(&self, mut call: BuiltinCall, incoming: &mut IncomingRequest) -> Response {
        let (head, mut request) = (&mut incoming.head, Request::new(std::mem::take(&mut incoming.body)));
        request.method_mut().clone_from(&head.method);
        request.extensions_mut().insert(RouteContext {
            runtime: self.runtime.clone(),
            snapshot: incoming.generation.snapshot.clone(),
            caller: call.permit.caller().cloned(),
            peer: incoming.peer,
            version: head.version,
            headers: std::mem::take(&mut head.headers),
            router: self.router.clone(),
            rest: call.rest,
            query: as_text(head.target.query()).into_owned(),
        });
        let Ok(mut response) = call.handlers.call(request).await;
        let headers = response.headers_mut();
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        // A renewed cookie must not undo a sign-out, nor be part of a response that may be cached.
        if !headers.contains_key(CACHE_CONTROL) && !headers.contains_key(SET_COOKIE) {
            headers.extend(call.permit.renewal().map(|renewal| (SET_COOKIE, renewal.clone())));
        }
        headers.entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
        response
    }
}
