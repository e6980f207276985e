//! Workload identity: a JWT that a platform has given a job or a pod works as a credential.

pub mod credential;
mod entry;
mod keys;
mod memory;
pub mod settings;
pub mod verify;
