//! Describes an API route once, for both the router and the OpenAPI document.

use axum::handler::Handler;
use axum::routing::{MethodFilter, MethodRouter, on};
use axum::{Json, Router};
use http::Method;
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::{PartialSchema, ToSchema};

use super::Visit;
use crate::decision::Route;
use crate::policy::Need;
use crate::reply::Problem;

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
pub struct Done {
    ok: bool,
}

impl Done {
    pub const OK: Self = Self { ok: true };
}

pub struct Endpoint {
    route: Route,
    method: Method,
    handler: MethodRouter,
    operation: Value,
}

impl Endpoint {
    pub fn new<T: 'static>(
        method: Method,
        route: Route,
        handler: impl Handler<T, ()>,
        summary: &str,
    ) -> Self {
        let handler =
            MethodFilter::try_from(method.clone()).map(|filter| on(filter, handler)).unwrap_or_default();
        let is_write = method != Method::GET;
        let mut endpoint = Self { route, method, handler, operation: json!({ "summary": summary }) };
        if route.path().ends_with("{id}") {
            endpoint.operation["parameters"] =
                json!([{ "name": "id", "in": "path", "required": true, "schema": { "type": "string" } }]);
        }
        match route.need() {
            Need::Nothing if is_write => endpoint.refuses(&[403]),
            Need::Nothing => endpoint,
            Need::Role(role) => {
                endpoint.operation["description"] = json!(format!("Needs the {role} role."));
                endpoint.operation["security"] =
                    json!([{ "bearer": [] }, { "apiKey": [] }, { "cookie": [] }]);
                endpoint.refuses(&[401, 403])
            }
        }
    }

    pub fn takes<T: PartialSchema>(mut self) -> Self {
        self.operation["requestBody"] = json!({ "required": true, "content": json_content::<T>() });
        self.refuses(&[400, 408, 413])
    }

    pub fn answers<T: PartialSchema>(self, status: u16) -> Self {
        self.responds(status, json_content::<T>())
    }

    pub fn answers_list<T: PartialSchema>(self) -> Self {
        self.responds(
            200,
            json!({ "application/json": { "schema": { "type": "array", "items": T::schema() } } }),
        )
    }

    pub fn refuses(self, statuses: &[u16]) -> Self {
        let problem = json!({ "application/json": { "schema": { "$ref": "#/components/schemas/Problem" } } });
        statuses.iter().fold(self, |endpoint, &status| endpoint.responds(status, problem.clone()))
    }

    pub fn responds(mut self, status: u16, content: Value) -> Self {
        let reason = http::StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason());
        self.operation["responses"][status.to_string()] =
            json!({ "description": reason, "content": content });
        self
    }
}

/// What each route needs is settled before it is reached, by [`Route::need`].
pub fn router(endpoints: Vec<Endpoint>) -> Router {
    endpoints
        .into_iter()
        .fold(Router::new(), |router, endpoint| router.route(endpoint.route.path(), endpoint.handler))
}

/// The routes that are on.
pub fn openapi(visit: &Visit, endpoints: Vec<Endpoint>) -> Json<Value> {
    let config = &visit.snapshot.config;
    let mut paths = json!({});
    for Endpoint { route, method, operation, .. } in
        endpoints.into_iter().filter(|endpoint| endpoint.route.is_on(config))
    {
        paths[route.path()][method.as_str().to_lowercase()] = operation;
    }
    let base = config.server.link("");
    Json(json!({
        "openapi": "3.1.0",
        "info": { "title": "tokengate", "version": env!("CARGO_PKG_VERSION") },
        "servers": [{ "url": if base.is_empty() { "/" } else { &base } }],
        "paths": paths,
        "components": {
            "schemas": { "Problem": Problem::schema() },
            "securitySchemes": {
                "bearer": { "type": "http", "scheme": "bearer" },
                "apiKey": { "type": "apiKey", "in": "header", "name": "X-API-Key" },
                "cookie": { "type": "apiKey", "in": "cookie", "name": config.auth.session.cookie_name },
            },
        },
    }))
}

fn json_content<T: PartialSchema>() -> Value {
    json!({ "application/json": { "schema": T::schema() } })
}
