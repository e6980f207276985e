//! Black-box tests of the built binary. They need nothing installed; those that do are in `tests/peers`.

#![allow(clippy::unwrap_used)]

mod access;
mod account;
mod carriers;
mod commands;
mod config_files;
mod cookies;
mod failures;
mod forward_auth;
mod framing;
mod keys;
mod limits;
mod mcp_clients;
mod mcp_tools;
mod oauth;
mod observability;
mod other_paths;
mod presets;
mod proxy;
mod release;
mod reload;
mod respellings;
mod routes;
mod service_spellings;
mod services;
mod sign_in;
mod streams;
mod support;
mod token_limits;
mod tolerance;
