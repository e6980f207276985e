//! Health, metrics, status and reload.

use axum::Json;
use axum::response::IntoResponse;
use http::Method;
use http::header::CONTENT_TYPE;
use serde::Serialize;
use utoipa::ToSchema;

use crate::gate::{Changes, Reloaded, Trigger, scrape};
use crate::policy::Need;
use crate::reply::{METRICS, Problem, READYZ};
use crate::site::{Route, Visit, blocking};
use crate::time::format_time;

#[derive(Serialize, ToSchema)]
pub struct Health {
    status: &'static str,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    version: &'static str,
    mode: &'static str,
    /// In token mode, with no credential that could get in.
    locked: bool,
    /// Where the configured tokens come from: file, environment, flag or none.
    source: &'static str,
    tokens: usize,
    #[schema(inline)]
    last_reload: ReloadStatus,
    /// Why the state directory cannot be read, if it cannot.
    state_error: Option<String>,
    warnings: Vec<String>,
}

#[derive(Serialize, ToSchema)]
struct ReloadStatus {
    at: String,
    ok: bool,
    error: Option<String>,
}

pub fn routes() -> Vec<Route> {
    vec![
        Route::new("/api/v1/healthz", Need::Nothing)
            .api(Method::GET, healthz, "Whether the process runs")
            .answers::<Health>(200),
        Route::new(READYZ, Need::Nothing)
            .api(Method::GET, readyz, "Whether it takes traffic")
            .answers::<Health>(200)
            .refuses(&[503]),
        Route::new(METRICS, Need::READ)
            .spans_services()
            .api(Method::GET, metrics, "Prometheus metrics")
            .responds(200, serde_json::json!({ "text/plain": { "schema": { "type": "string" } } })),
        Route::new("/api/auth/status", Need::ADMIN)
            .api(Method::GET, status, "Mode, source and last reload")
            .answers::<Status>(200),
        Route::new("/api/auth/reload", Need::ADMIN)
            .api(Method::POST, reload, "Reload the config")
            .answers::<Changes>(200)
            .refuses(&[422]),
    ]
}

pub async fn healthz() -> Json<Health> {
    Json(Health { status: "ok" })
}

pub async fn readyz(visit: Visit) -> Result<Json<Health>, Problem> {
    if visit.gate.is_draining() {
        return Err(Problem::new(503, "draining", "The gate is shutting down."));
    }
    Ok(healthz().await)
}

pub async fn metrics(visit: Visit) -> Result<impl IntoResponse, Problem> {
    #[cfg(feature = "cli")]
    crate::reach::refresh(&visit.snapshot.config.services.iter().collect::<Vec<_>>()).await;
    let text = blocking(move || scrape::render(&visit.gate)).await?.map_err(|_| Problem::internal())?;
    Ok(([(CONTENT_TYPE, scrape::CONTENT_TYPE)], text))
}

pub async fn status(visit: Visit) -> Json<Status> {
    let (snapshot, last) = (&visit.snapshot, visit.gate.last_reload());
    let error = last.error.map(|error| error.to_string());
    Json(Status {
        version: env!("CARGO_PKG_VERSION"),
        mode: snapshot.mode(),
        locked: snapshot.is_locked(),
        source: snapshot.source(),
        tokens: snapshot.token_count(),
        last_reload: ReloadStatus { at: format_time(last.at), ok: error.is_none(), error },
        state_error: snapshot.state_error.as_ref().map(ToString::to_string),
        warnings: snapshot.warnings(),
    })
}

pub async fn reload(visit: Visit) -> Result<Json<Changes>, Problem> {
    Ok(Json(reload_config(visit).await?.0))
}

pub async fn reload_config(visit: Visit) -> Result<Reloaded, Problem> {
    let result = blocking(move || visit.gate.reload_for(Trigger::Explicit(visit.actor()))).await?;
    result.map_err(|error| Problem::new(422, "reload_refused", error.to_string()))
}
