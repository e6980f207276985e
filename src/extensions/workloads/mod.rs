//! Workload identity: a JWT that a platform has given a job or a pod works as a credential.

mod allow_rule;
pub mod credential;
mod jwks_cache;
mod jwt_cache;
pub mod settings;
pub mod verify;
