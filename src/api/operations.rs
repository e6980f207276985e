//! Health, metrics, status and reload.

use axum::Json;
use axum::response::IntoResponse;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde::Serialize;

use super::{Problem, Visit, blocking};
use crate::gate::{Reloaded, Trigger, metrics};
use crate::time::format_time;

#[derive(Serialize)]
pub struct Health {
    status: &'static str,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    version: &'static str,
    mode: &'static str,
    /// In token mode, with no credential that could get in.
    locked: bool,
    /// Where the configured tokens come from: file, environment, flag or none.
    source: &'static str,
    tokens: usize,
    last_reload: ReloadStatus,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct ReloadStatus {
    at: String,
    ok: bool,
    error: Option<String>,
}

pub async fn healthz() -> Json<Health> {
    Json(Health { status: "ok" })
}

pub async fn readyz(visit: Visit) -> Result<Json<Health>, Problem> {
    if visit.gate.is_draining() {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "draining", "The gate is shutting down."));
    }
    Ok(healthz().await)
}

pub async fn metrics(visit: Visit) -> Result<impl IntoResponse, Problem> {
    let text = blocking(move || metrics::render(&visit.gate)).await?.map_err(|_| Problem::internal())?;
    Ok(([(CONTENT_TYPE, metrics::CONTENT_TYPE)], text))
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
        warnings: snapshot.config.warnings.clone(),
    })
}

pub async fn reload(visit: Visit) -> Result<Json<Reloaded>, Problem> {
    let result = blocking(move || visit.gate.reload_for(Trigger::Explicit(visit.actor()))).await?;
    result
        .map(Json)
        .map_err(|error| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "reload_refused", error.to_string()))
}
