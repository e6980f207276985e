//! The routes that every gate has. Those of the optional features are in their own folders.

mod dashboard;
mod login;
mod operations;
mod services;
mod session;
pub mod table;
