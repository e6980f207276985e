//! Serves the OpenAPI document, which is built from the enabled routes.

use axum::Json;
use http::Method;
use serde_json::{Map, Value, json};
use utoipa::PartialSchema;

use crate::policy::Requirement;
use crate::response::ApiError;
use crate::web::{Route, RouteContext};

pub fn route() -> Route {
    Route::new("/api/auth/openapi.json", Requirement::READ)
        .api(Method::GET, openapi, "This document")
        .responds(200, json!({ "application/json": { "schema": { "type": "object" } } }))
}

async fn openapi(ctx: RouteContext) -> Json<Value> {
    let config = &ctx.snapshot.config;
    let documented =
        ctx.router.routes.iter().filter(|route| (route.is_on)(config) && !route.operations().is_empty());
    let paths: Map<String, Value> =
        documented.map(|route| (route.path.to_owned(), route.operations().into())).collect();
    let base = ctx.link("");
    Json(json!({
        "openapi": "3.1.0",
        "info": { "title": "tokengate", "version": env!("CARGO_PKG_VERSION") },
        "servers": [{ "url": if base.is_empty() { "/" } else { &base } }],
        "paths": paths,
        "components": {
            "schemas": { "Problem": ApiError::schema() },
            "securitySchemes": {
                "bearer": { "type": "http", "scheme": "bearer" },
                "apiKey": { "type": "apiKey", "in": "header", "name": "X-API-Key" },
                "cookie": { "type": "apiKey", "in": "cookie", "name": config.auth.session.cookie_name },
            },
        },
    }))
}
