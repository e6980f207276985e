//! An MCP server's tools, each with its own role. The gate judges a call by its body, and lists only what may be called.

pub mod calls;
mod events;
pub mod inspect;
pub mod listing;
pub mod message;
pub mod tools;
