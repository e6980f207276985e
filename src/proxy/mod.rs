//! The reverse proxy. It forwards only what comes with a permit, and only while that holds.

mod body;
mod connection;
mod context;
mod errand;
mod exchange;
mod failover;
mod failure;
mod forward;
mod headers;
mod http2_bodies;
mod multiplexed;
mod origin;
mod over_http1;
mod over_http2;
mod passage;
mod pool;
mod reply;
mod share;
mod stall;
mod tunnel;
mod urls;

pub use self::{context::*, errand::Errand, failure::*, passage::*, reply::*, share::*, stall::*};
