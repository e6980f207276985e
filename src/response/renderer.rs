//! Renders an error in the format that its client expects (native, OpenAI, Ollama or gRPC), with CORS headers.

use axum::Json;
use axum::response::Response;
use http::HeaderValue;
use http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, WWW_AUTHENTICATE};
use serde_json::{Value, json};

use super::{ApiError, is_navigation};
use crate::auth::{AccessRequest, ClientInfo, Permit, Target};
use crate::config::ErrorFormat;
use crate::message::Headers;

/// How errors are rendered for one request.
#[derive(Clone, Copy)]
pub struct ErrorRenderer {
    pub is_grpc: bool,
    format: ErrorFormat,
    /// Whether to send `Access-Control-Allow-Origin: *`. Browsers do not honour that if the request had a cookie.
    allows_any_origin: bool,
    /// Whether the gate, and not the service, answers CORS preflights.
    answers_preflights: bool,
}

impl ErrorRenderer {
    pub fn of(request: &AccessRequest, client: &ClientInfo<'_>, is_grpc: bool) -> Self {
        let (config, service) = (client.config, request.service(client.config));
        let is_under_v1 =
            || request.path.get(service.path.len()..).is_some_and(|path| path.starts_with(b"/v1/"));
        let format = match service.compat.error_format {
            _ if request.target != Target::Service => ErrorFormat::Native,
            // Under /v1/, Ollama serves OpenAI's API, whose clients show only errors in OpenAI's format.
            ErrorFormat::Ollama if is_under_v1() => ErrorFormat::OpenAi,
            format => format,
        };
        Self {
            is_grpc,
            format,
            answers_preflights: config.extensions.needs_cors && !config.auth.allow_preflight,
            allows_any_origin: (config.auth.allow_preflight || config.extensions.needs_cors)
                && client.headers.has("origin"),
        }
    }

    pub fn body(self, error: &ApiError) -> Value {
        let kind = match error.status.as_u16() {
            401 => "authentication_error",
            403 => "permission_error",
            429 => "rate_limit_error",
            500.. => "api_error",
            _ => "invalid_request_error",
        };
        match self.format {
            ErrorFormat::Native => json!(error),
            ErrorFormat::OpenAi => {
                json!({ "error": { "message": error.message, "type": kind, "code": error.error } })
            }
            ErrorFormat::Ollama => json!({ "error": error.message }),
        }
    }

    /// Lets a page that sent its own token read the service's response, unless the service sets CORS headers itself.
    pub fn add_cors(self, headers: &mut Headers, permit: &Permit) {
        let has_own_token = || permit.caller().is_some_and(|caller| !caller.is_ambient());
        let handles_cors = self.allows_any_origin && self.answers_preflights;
        if handles_cors && has_own_token() && !headers.has("access-control-allow-origin") {
            headers.append("access-control-allow-origin", "*");
            headers.append("access-control-expose-headers", "*");
        }
    }

    pub fn render(self, error: &ApiError) -> Response {
        let mut response = match self.format {
            _ if self.is_grpc => error.to_grpc(),
            ErrorFormat::Native => error.with_body(Json(error)),
            _ => error.with_body(Json(self.body(error))),
        };
        if self.allows_any_origin {
            let headers = response.headers_mut();
            headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
            let exposed = HeaderValue::from_static("WWW-Authenticate, Retry-After");
            headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
        }
        response
    }
}

/// Adds a Basic challenge for git and WebDAV, which send a password only when asked. Browsers get none, as they would
/// show a dialog.
pub fn offer_basic(response: &mut Response, request: &Headers) {
    let scheme = request.text("authorization").and_then(|sent| sent.get(..6));
    let has_token = scheme.is_some_and(|scheme| scheme.eq_ignore_ascii_case("bearer"));
    if response.status() == 401 && !has_token && !is_browser(request) {
        let challenge = HeaderValue::from_static(r#"Basic realm="tokengate""#);
        response.headers_mut().append(WWW_AUTHENTICATE, challenge);
    }
}

/// On plain HTTP, only `User-Agent` identifies a browser's request for an image. Many other programs say Mozilla too,
/// so this looks for an engine.
fn is_browser(headers: &Headers) -> bool {
    let agent = String::from_utf8_lossy(headers.get("user-agent").unwrap_or_default());
    let has_engine = ["AppleWebKit/", "Gecko", "Trident/"].iter().any(|engine| agent.contains(engine));
    has_engine
        || headers.has("origin")
        || headers.iter().any(|(name, _)| name.starts_with(b"sec-fetch-"))
        || is_navigation(headers)
}
