//! Certificates from an ACME authority, proved over the TLS port alone (RFC 8737). Each name has its own, in the state.

mod ari;
mod client;
pub mod renewal;
pub mod resolver;
pub mod settings;
