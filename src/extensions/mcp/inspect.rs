//! Takes in the body of a request to an MCP endpoint, and answers in JSON-RPC's form where that fails.

use axum::Json;
use axum::body::Body;
use axum::response::Response;
use http::Method;
use http::header::{CONTENT_LENGTH, WWW_AUTHENTICATE};
use serde_json::{Value, json};

use super::message::{self, ParseError};
use crate::auth::{AccessRequest, Denied, Target};
use crate::message::Head;
use crate::policy::Calls;
use crate::response::ApiError;
use crate::web::read_body;

const MAX_MESSAGE_SIZE: usize = 4 * 1024 * 1024;

/// So that the audit log can name them all.
const MAX_NAMES: usize = 16;

const PARSE_ERROR: i32 = -32700;
const INVALID_REQUEST: i32 = -32600;

/// The calls, and the body to send on in place of the one that was read.
pub async fn read(head: &mut Head, body: Body) -> Result<(Calls, Body), ApiError> {
    if AccessRequest::new(Target::Service, head.method.clone(), b"/", &head.headers).action.websocket {
        return Err(ApiError::invalid("A WebSocket must be opened with GET."));
    }
    let bytes = read_body(body, MAX_MESSAGE_SIZE).await?;
    let mut calls = match (&head.method, bytes.is_empty()) {
        (&Method::POST, _) => message::read_calls(&head.headers, &bytes).map_err(|why| match why {
            ParseError::Encoding => ApiError::new(415, "invalid_request", why.to_string()),
            ParseError::NotJson => ApiError::new(400, "parse_error", why.to_string()),
            _ => ApiError::invalid(why.to_string()),
        })?,
        // The older transport answers on this stream, and the newer resumes one.
        (method, true) => Calls { may_list_tools: method == Method::GET, ..Calls::default() },
        (_, false) => return Err(ApiError::invalid("A message must be sent with POST.")),
    };
    calls.list.sort();
    calls.list.dedup();
    if calls.list.len() > MAX_NAMES {
        return Err(ApiError::invalid(format!("A batch may name {MAX_NAMES} different tools.")));
    }
    // Or the proxy would drop what the body was read by.
    if head
        .headers
        .items("connection")
        .any(|name| name.get(..8).is_some_and(|start| start.eq_ignore_ascii_case(b"content-")))
    {
        return Err(ApiError::invalid(ParseError::Encoding.to_string()));
    }
    if calls.may_list_tools {
        head.headers.set("accept-encoding", "identity");
    }
    if !bytes.is_empty() {
        head.headers.remove_where(|name| matches!(name, b"transfer-encoding" | b"trailer"));
        head.headers.set("content-length", bytes.len().to_string());
    }
    Ok((calls, bytes.into()))
}

/// Gives a refusal of a call the body that a client passes on to its caller.
pub fn rewrite_denial(response: &mut Response, denied: &Denied) {
    let Some(calls) = denied.request.calls.as_deref().filter(|calls| !calls.list.is_empty()) else {
        return;
    };
    let problem = ApiError::from(denied.reason);
    if problem.status == 403 {
        // A client would ask for more scope. If that can help, OAuth says so.
        response.headers_mut().remove(WWW_AUTHENTICATE);
        as_json_rpc(response, &problem, &calls.id);
    }
}

pub fn as_json_rpc(response: &mut Response, problem: &ApiError, id: &Value) {
    let code = if problem.error == "parse_error" { PARSE_ERROR } else { INVALID_REQUEST };
    let error = json!({ "jsonrpc": "2.0", "id": id, "error": { "code": code, "message": problem.message } });
    response.headers_mut().remove(CONTENT_LENGTH);
    *response.body_mut() = problem.with_body(Json(error)).into_body();
}
