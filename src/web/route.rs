//! One of the gate's own routes: its path, what it needs, when it is on, its handlers, and how it is documented.

use axum::handler::Handler;
use axum::routing::{MethodFilter, MethodRouter};
use http::{Method, StatusCode};
use serde::Serialize;
use serde_json::{Map, Value, json};
use utoipa::{PartialSchema, ToSchema};

use crate::auth::{Caller, Snapshot, Target};
use crate::config::{Config, ServerConfig};
use crate::message::Headers;
use crate::policy::Requirement;
use crate::response::ApiError;

/// Stands in for [`crate::Role`] in schemas, so that the public type owes nothing to utoipa.
#[derive(ToSchema)]
#[schema(rename_all = "lowercase")]
#[expect(dead_code, reason = "only its schema is used")]
pub enum RoleName {
    Read,
    Write,
    Admin,
}

#[derive(Serialize, ToSchema)]
pub struct OkResponse {
    ok: bool,
}

impl OkResponse {
    pub const OK: Self = Self { ok: true };
}

/// Whether what follows a route's path still belongs to it.
type SuffixMatcher = fn(&str, &ServerConfig) -> bool;

/// Its name in the dashboard's bar, and whom that is shown to.
type Tab = (&'static str, fn(&Snapshot, Option<&Caller>) -> bool);

pub struct Route {
    /// As the OpenAPI document has it, so it may hold `{id}`.
    pub path: &'static str,
    requirement: Requirement,
    pub suffix: Option<SuffixMatcher>,
    pub is_on: fn(&Config) -> bool,
    allows_cross_origin: bool,
    requires_global_scope: bool,
    pub tab: Option<Tab>,
    /// Set if it is answered by a verdict on another request, and not by a handler.
    pub forward_auth: Option<ForwardAuthMode>,
    pub handlers: MethodRouter,
    /// For the OpenAPI document, by method.
    operations: Vec<(String, Value)>,
}

impl Route {
    /// The decision holds every request for `path` to `need` before a handler sees it.
    pub fn new(path: &'static str, requirement: Requirement) -> Self {
        let wrong_method =
            async || ApiError::new(405, "method_not_allowed", "This route does not take that method.");

        Self {
            path,
            requirement,
            suffix: path.ends_with("{id}").then_some(|rest, _| is_id(rest)),
            is_on: |_| true,
            allows_cross_origin: false,
            requires_global_scope: false,
            tab: None,
            forward_auth: None,
            handlers: MethodRouter::new().fallback(wrong_method),
            operations: Vec::new(),
        }
    }

    pub fn target(&self) -> Target {
        Target::Builtin {
            requirement: self.requirement,
            allows_cross_origin: self.allows_cross_origin,
            requires_global_scope: self.requires_global_scope,
        }
    }

    /// While it is off, its path is the upstream's.
    pub fn only_if(self, is_on: fn(&Config) -> bool) -> Self {
        Self { is_on, ..self }
    }

    /// It tells of the whole gate, so a credential that is only for some services is refused.
    pub fn requires_global_scope(self) -> Self {
        Self { requires_global_scope: true, ..self }
    }

    pub fn followed_by(self, suffix: SuffixMatcher) -> Self {
        Self { suffix: Some(suffix), ..self }
    }

    /// For programs on any site, so it must not act on the strength of the cookie. Its handlers come first.
    pub fn cross_origin(self, wrap: fn(MethodRouter) -> MethodRouter) -> Self {
        Self { allows_cross_origin: true, handlers: wrap(self.handlers), ..self }
    }

    pub fn tab(self, name: &'static str, is_shown: fn(&Snapshot, Option<&Caller>) -> bool) -> Self {
        Self { tab: Some((name, is_shown)), ..self }
    }

    pub fn get<T: 'static>(self, handler: impl Handler<T, ()>) -> Self {
        Self { handlers: self.handlers.get(handler), ..self }
    }

    pub fn post<T: 'static>(self, handler: impl Handler<T, ()>) -> Self {
        Self { handlers: self.handlers.post(handler), ..self }
    }

    pub fn verifies(self, mode: ForwardAuthMode, summary: &str) -> Self {
        let route = Self { forward_auth: Some(mode), ..self }.documented(&Method::GET, summary);
        route.responds(200, json!({})).responds(302, json!({})).errors(&[401, 403, 429])
    }

    /// A handler that the OpenAPI document has too. The calls that follow describe it.
    pub fn api<T: 'static>(mut self, method: Method, handler: impl Handler<T, ()>, summary: &str) -> Self {
        if let Ok(filter) = MethodFilter::try_from(method.clone()) {
            self.handlers = self.handlers.on(filter, handler);
        }
        self.documented(&method, summary)
    }

    pub fn operations(&self) -> Map<String, Value> {
        self.operations.iter().cloned().collect()
    }

    fn documented(mut self, method: &Method, summary: &str) -> Self {
        let mut operation = json!({ "summary": summary });
        if self.path.contains("{id}") {
            operation["parameters"] =
                json!([{ "name": "id", "in": "path", "required": true, "schema": { "type": "string" } }]);
        }
        let denials: &[u16] = match self.requirement {
            Requirement::Public if method == Method::GET => &[],
            Requirement::Public => &[403],
            Requirement::Role(role) => {
                operation["description"] = json!(format!("Needs the {role} role."));
                operation["security"] = json!([{ "bearer": [] }, { "apiKey": [] }, { "cookie": [] }]);
                &[401, 403]
            }
        };
        self.operations.push((method.as_str().to_lowercase(), operation));
        self.errors(denials)
    }

    fn describe(mut self, change: impl FnOnce(&mut Value)) -> Self {
        if let Some((_, operation)) = self.operations.last_mut() {
            change(operation);
        }
        self
    }

    pub fn request_body<T: PartialSchema>(self) -> Self {
        let body = json!({ "required": true, "content": json_content::<T>() });
        self.describe(|operation| operation["requestBody"] = body).errors(&[400, 408, 413])
    }

    pub fn response<T: PartialSchema>(self, status: u16) -> Self {
        self.responds(status, json_content::<T>())
    }

    pub fn response_list<T: PartialSchema>(self) -> Self {
        self.responds(
            200,
            json!({ "application/json": { "schema": { "type": "array", "items": T::schema() } } }),
        )
    }

    pub fn errors(self, statuses: &[u16]) -> Self {
        let problem = json!({ "application/json": { "schema": { "$ref": "#/components/schemas/Problem" } } });
        statuses.iter().fold(self, |route, &status| route.responds(status, problem.clone()))
    }

    pub fn responds(self, status: u16, content: Value) -> Self {
        let reason = StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason());
        let response = json!({ "description": reason, "content": content });
        self.describe(|operation| operation["responses"][status.to_string()] = response)
    }
}

fn json_content<T: PartialSchema>() -> Value {
    json!({ "application/json": { "schema": T::schema() } })
}

pub fn is_id(text: &str) -> bool {
    !text.is_empty() && !text.contains('/')
}

/// Where a forward-auth call states the request that it is about.
#[derive(Clone, Copy, PartialEq)]
pub enum ForwardAuthMode {
    /// In `X-Forwarded-*`.
    Forwarded,
    /// In `X-Original-Method` and `X-Original-URL`.
    Original,
    /// In its own method and host, and in what follows the route's path.
    Path,
}

impl ForwardAuthMode {
    /// Whether a request for this mode's route is plainly such a call, and not meant for a service.
    pub fn is_stated_in(self, headers: &Headers) -> bool {
        self == Self::Path || headers.has("x-forwarded-uri") || headers.has("x-original-url")
    }
}
