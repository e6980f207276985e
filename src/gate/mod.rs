//! The running gate: it holds the snapshot, keeps that current, and records what happens.

mod audit;
mod ledger;
pub mod limiter;
mod meter;
mod metrics;
mod quota;
mod recent;
mod recheck;
mod reload;
pub mod scrape;
mod shared;
mod start;
mod stay;
mod stored;
pub mod throttle;
mod watch;

#[cfg(feature = "cli")]
pub use self::recheck::RECHECK_INTERVAL;
pub use self::{audit::*, metrics::*, reload::*, shared::*, stay::Stay};
