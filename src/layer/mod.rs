//! The tower layer that embeds the gate in an axum app.

mod identity;
mod permit_handle;
mod service;

pub use self::identity::Identity;
pub use self::service::{GateLayer, GateService};
