//! The routes that every gate has. Those of the optional features are in their own folders.

pub mod dashboard;
pub mod login;
pub mod operations;
mod services;
pub mod session;
