//! Certificates from an ACME authority, proved over the TLS port alone (RFC 8737). Each name has its own, in the state.

mod advice;
mod authority;
pub mod keeper;
pub mod settings;
pub mod shelf;
