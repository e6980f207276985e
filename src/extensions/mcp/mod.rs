//! An MCP server's tools, each with its own role. The gate judges a call by its body, and lists only what may be called.

pub mod calls;
pub mod inspect;
pub mod listing;
pub mod message;
mod sse;
pub mod tools;
