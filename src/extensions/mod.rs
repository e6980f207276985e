//! The optional features, a folder each. The rest of the gate knows of them only through the files that register them.

// Those files have a line for each feature, and a build without one leaves some of their arguments unused.
#![cfg_attr(
    not(all(feature = "oidc", feature = "oauth", feature = "acme")),
    allow(unused_mut, unused_variables)
)]

#[cfg(feature = "acme")]
pub mod acme;
pub mod keys;
pub mod mcp;
#[cfg(feature = "oauth")]
pub mod oauth;
#[cfg(feature = "oidc")]
pub mod oidc;
pub mod password;
#[cfg(feature = "oidc")]
pub mod workloads;

pub mod calls;
pub mod credentials;
#[cfg(feature = "cli")]
pub mod listeners;
pub mod routes;
pub mod settings;
pub mod users;
