//! The gate inside an axum app.

mod identity;
mod pass;
mod service;

pub use self::identity::Identity;
pub use self::service::{GateLayer, GateService};
