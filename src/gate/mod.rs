//! The running gate: it holds the snapshot, keeps that current, and records what happens.

pub mod activity;
mod audit;
mod metrics;
mod reload;
pub mod scrape;
mod shared;
mod start;
mod stored;
pub mod throttle;
mod watch;

pub use self::{audit::*, metrics::*, reload::*, shared::*};
