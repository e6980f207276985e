//! An error in the form that its client can read.

use axum::Json;
use axum::response::Response;
use http::HeaderValue;
use http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, WWW_AUTHENTICATE};
use serde_json::{Value, json};

use super::{ApiError, is_navigation};
use crate::auth::{AccessRequest, ClientInfo, Target};
use crate::config::ErrorFormat;
use crate::message::Headers;

#[derive(Clone, Copy)]
pub struct ErrorRenderer {
    pub is_grpc: bool,
    format: ErrorFormat,
    /// Whether a page of any origin may read it. Browsers then refuse to if the request had a cookie.
    is_for_any_page: bool,
    /// Whether the gate, and not the service, tells pages what they may send.
    answers_preflights: bool,
}

impl ErrorRenderer {
    pub fn of(request: &AccessRequest, client: &ClientInfo<'_>, is_grpc: bool) -> Self {
        let (config, service) = (client.config, request.service(client.config));
        let format = match service.compat.error_format {
            _ if request.target != Target::Service => ErrorFormat::Native,
            // There Ollama speaks OpenAI's API, whose clients show only their own form.
            ErrorFormat::Ollama
                if request.path.get(service.path.len()..).is_some_and(|path| path.starts_with(b"/v1/")) =>
            {
                ErrorFormat::OpenAi
            }
            format => format,
        };
        Self {
            is_grpc,
            format,
            answers_preflights: config.extensions.needs_cors && !config.auth.allow_preflight,
            is_for_any_page: (config.auth.allow_preflight || config.extensions.needs_cors)
                && client.headers.has("origin"),
        }
    }

    pub fn body(self, problem: &ApiError) -> Value {
        let kind = match problem.status.as_u16() {
            401 => "authentication_error",
            403 => "permission_error",
            429 => "rate_limit_error",
            500.. => "api_error",
            _ => "invalid_request_error",
        };
        match self.format {
            ErrorFormat::Native => json!(problem),
            ErrorFormat::OpenAi => {
                json!({ "error": { "message": problem.message, "type": kind, "code": problem.error } })
            }
            ErrorFormat::Ollama => json!({ "error": problem.message }),
        }
    }

    /// A page that has a token of its own may read the service's reply, unless that says who may.
    pub fn add_cors(self, reply: &mut Headers, permit: &crate::auth::Permit) {
        let has_own_token = || permit.caller().is_some_and(|caller| !caller.is_ambient());
        if self.is_for_any_page
            && self.answers_preflights
            && has_own_token()
            && !reply.has("access-control-allow-origin")
        {
            reply.append("access-control-allow-origin", "*");
            reply.append("access-control-expose-headers", "*");
        }
    }

    pub fn render(self, problem: &ApiError) -> Response {
        let mut response = match self.format {
            _ if self.is_grpc => problem.to_grpc(),
            ErrorFormat::Native => problem.with_body(Json(problem)),
            _ => problem.with_body(Json(self.body(problem))),
        };
        if self.is_for_any_page {
            let headers = response.headers_mut();
            headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
            headers.insert(
                ACCESS_CONTROL_EXPOSE_HEADERS,
                HeaderValue::from_static("WWW-Authenticate, Retry-After"),
            );
        }
        response
    }
}

/// For git and WebDAV, which send a password only when asked. A browser would show a dialog.
pub fn offer_basic(response: &mut Response, request: &Headers) {
    let has_token = request
        .text("authorization")
        .is_some_and(|sent| sent.get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case("bearer")));
    if response.status() == 401 && !has_token && !is_browser(request) {
        response
            .headers_mut()
            .append(WWW_AUTHENTICATE, HeaderValue::from_static(r#"Basic realm="tokengate""#));
    }
}

/// On plain HTTP, an image's request shows it only by its `User-Agent`. Many programs call themselves Mozilla too.
fn is_browser(headers: &Headers) -> bool {
    let agent = String::from_utf8_lossy(headers.get("user-agent").unwrap_or_default());
    let has_engine = ["AppleWebKit/", "Gecko", "Trident/"].iter().any(|engine| agent.contains(engine));
    has_engine
        || headers.has("origin")
        || headers.iter().any(|(name, _)| name.starts_with(b"sec-fetch-"))
        || is_navigation(headers)
}
