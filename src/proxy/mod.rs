//! The reverse proxy. It forwards only what comes with a permit, and only while that holds.

mod body;
mod connection;
mod context;
mod exchange;
mod failure;
mod forward;
mod headers;
mod passage;
mod pool;
mod stall;
mod tunnel;
mod urls;

pub use self::{context::*, failure::*, forward::*, passage::*, stall::*};
