//! All of the gate's own routes, and the OpenAPI document that follows from them.

use std::sync::LazyLock;

use axum::Json;
use http::Method;
use serde_json::{Map, Value, json};
use utoipa::PartialSchema;

use super::handlers::{dashboard, login, operations, session};
use super::{Route, RouteContext};
use crate::auth::{ClientInfo, Mount};
use crate::config::{Config, ServerConfig};
use crate::extensions;
use crate::pipeline::ForwardAuthMode;
use crate::policy::Requirement;
use crate::response::ApiError;

pub static ALL: LazyLock<Vec<Route>> = LazyLock::new(|| {
    let others = vec![
        Route::new("/api/auth/verify", Requirement::Public)
            .verifies(ForwardAuthMode::Forwarded, "Judge X-Forwarded-Method and X-Forwarded-Uri"),
        Route::new("/api/auth/verify-original", Requirement::Public)
            .verifies(ForwardAuthMode::Original, "Judge X-Original-Method and X-Original-URL"),
        Route::new("/api/auth/verify-path", Requirement::Public)
            .followed_by(|rest, _| rest.is_empty() || rest.starts_with('/'))
            .verifies(ForwardAuthMode::Path, "Judge this call's method and the path that follows this one"),
        Route::new("/api/auth/openapi.json", Requirement::READ)
            .api(Method::GET, openapi, "This document")
            .responds(200, json!({ "application/json": { "schema": { "type": "object" } } })),
    ];
    let lists = [
        others,
        operations::routes(),
        session::routes(),
        login::routes(),
        dashboard::routes(),
        extensions::routes::all(),
    ];
    lists.into_iter().flatten().collect()
});

/// Every request is looked up, and most are for none: so those with a whole path are kept by its length.
struct Index {
    by_length: Vec<Vec<&'static Route>>,
    with_rest: Vec<(&'static str, &'static Route)>,
}

static INDEX: LazyLock<Index> = LazyLock::new(|| {
    let longest = ALL.iter().map(|route| route.path.len()).max().unwrap_or(0);
    let of_length = |length: usize| {
        ALL.iter().filter(|route| route.suffix.is_none() && route.path.len() == length).collect()
    };
    let with_rest = ALL.iter().filter(|route| route.suffix.is_some());
    Index {
        by_length: (0..=longest).map(of_length).collect(),
        with_rest: with_rest.map(|route| (route.path.split('{').next().unwrap_or_default(), route)).collect(),
    }
});

impl Index {
    fn find<'a>(&self, path: &'a str, server: &ServerConfig) -> Option<(&'static Route, &'a str)> {
        let whole = self.by_length.get(path.len()).into_iter().flatten().find(|route| route.path == path);
        whole.map(|&route| (route, "")).or_else(|| {
            self.with_rest.iter().find_map(|&(start, route)| {
                Some((
                    route,
                    path.strip_prefix(start)
                        .filter(|rest| route.suffix.is_some_and(|suffix| suffix(rest, server)))?,
                ))
            })
        })
    }
}

/// The route at `path`, and what follows its own path there.
///
/// A proxy in front may or may not have removed `public_url`'s sub-path, so it is found either way.
pub fn find<'a>(
    client: &ClientInfo<'_>,
    site: Mount<'_>,
    path: &'a str,
) -> Option<(&'static Route, &'a str)> {
    let (config, plain) = (client.config, Mount::plain(client.config));
    // A forward-auth call bears the host that it asks about. Taken for a request to that, it could get a 200.
    let is_call = |(route, _): &(&Route, &str)| {
        route.forward_auth.is_some_and(|mode| mode.is_stated_in(client.headers))
    };
    let is_moved = site.mount.len() != plain.mount.len() || site.base.len() != plain.base.len();
    find_at(config, site, path)
        .or_else(|| find_at(config, Some(plain).filter(|_| is_moved)?, path).filter(is_call))
}

/// Whether `upstream` cannot be reached at `path`, although it could be with a mount.
#[cfg(feature = "cli")]
pub fn shadows(config: &Config, path: &str) -> bool {
    config.server.mount.is_empty()
        && find_at(config, Mount::plain(config), path)
            .is_some_and(|(route, _)| !route.path.starts_with("/.well-known/"))
}

fn find_at<'a>(config: &Config, site: Mount<'_>, path: &'a str) -> Option<(&'static Route, &'a str)> {
    let server = &config.server;
    // The standard fixes where `/.well-known` is, so the mount does not move it.
    let among = |path: &'a str, is_well_known: bool| {
        let found = INDEX.find(path, server);
        found.filter(|(route, _)| {
            route.path.starts_with("/.well-known/") == is_well_known && (route.is_on)(config)
        })
    };
    let at = |path: &'a str| {
        let well_known = path.starts_with("/.well-known/").then(|| among(path, true)).flatten();
        // On some CPUs, glibc is slow to compare with an empty string.
        well_known.or_else(|| {
            among(if site.mount.is_empty() { path } else { path.strip_prefix(site.mount)? }, false)
        })
    };
    at(path).or_else(|| at(path.strip_prefix(Some(site.base).filter(|base| !base.is_empty())?)?))
}

/// The routes that are on.
async fn openapi(ctx: RouteContext) -> Json<Value> {
    let config = &ctx.snapshot.config;
    let documented = ALL.iter().filter(|route| (route.is_on)(config) && !route.operations().is_empty());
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
