//! A stateless gate for admin APIs and UIs, as a tower layer.
//!
//! Clients send a Bearer token; browsers paste it once and get a signed cookie. The gate holds only SHA-256
//! hashes, read from a JSON file that it watches. The layer also answers the gate's own routes: the sign-in
//! page, the dashboard, health and metrics.
//!
//! ```
//! use axum::{Router, routing::get};
//! use std::net::SocketAddr;
//! use tokengate::{Gate, Identity};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let directory = tempfile::tempdir()?;
//! # std::env::set_current_dir(&directory)?;
//! # std::fs::write("tokengate.json", r#"{"auth": {"required": true}}"#)?;
//! # let (address, shutdown) = ("127.0.0.1:0", async {});
//! let gate = Gate::from_file("tokengate.json")?;
//! gate.reload_on_sighup()?;
//!
//! let app = Router::new()
//!     .route("/hello", get(|who: Identity| async move { format!("Hello, {}", who.name()) }))
//!     .layer(gate.layer());
//!
//! let listener = tokio::net::TcpListener::bind(address).await?;
//! axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>())
//!     .with_graceful_shutdown(shutdown)
//!     .await?;
//! # Ok(())
//! # }
//! ```
//!
//! With `default-features = false` the crate builds without the command line, the reverse proxy, TLS and the
//! features `oidc` and `oauth`.

#![cfg_attr(feature = "_internals", allow(missing_docs))]
// A build without some cargo feature leaves shared helpers unused. The build with all of them reports dead code.
#![cfg_attr(not(feature = "_internals"), allow(dead_code, unused_imports))]

mod auth;
#[cfg(feature = "cli")]
mod cli;
mod config;
mod credential;
mod extensions;
mod gate;
mod handlers;
#[cfg(feature = "cli")]
mod http1;
#[cfg(feature = "_internals")]
#[doc(hidden)]
pub mod internals;
mod layer;
mod message;
#[cfg(feature = "_outbound")]
mod net;
mod pipeline;
mod policy;
#[cfg(feature = "cli")]
mod proxy;
mod registry;
mod response;
mod runtime;
#[cfg(feature = "cli")]
mod server;
mod state;
mod util;
mod web;

pub use crate::config::{ConfigError, ConfigLoader};
pub use crate::gate::Gate;
pub use crate::layer::{GateLayer, GateService, Identity};
pub use crate::policy::Role;
pub use crate::runtime::Reloaded;

/// The whole of the binary. Not part of the library's interface.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub fn run_command_line() -> std::process::ExitCode {
    crate::cli::main(extensions::registry())
}
