//! The process: its listener, worker threads and signals.

mod closing;
mod connection;
pub mod control;
mod head_timer;
mod http1;
pub mod http2;
mod inbound;
mod listener;
pub mod logging;
mod round_trip;
mod run;
mod session;
mod socket;
mod workers;

pub use self::run::{Hangups, run};
