//! The running gate: it holds the snapshot, keeps that current, and records what happens.

mod audit;
mod ledger;
pub mod limiter;
mod meter;
mod metrics;
mod quota;
mod recent;
mod reload;
pub mod scrape;
mod shared;
mod start;
mod stay;
mod stored;
pub mod throttle;
mod watch;

pub use self::{audit::*, metrics::*, reload::*, shared::*, stay::Stay};
