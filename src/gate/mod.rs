//! The running gate: it holds the snapshot, keeps that current, and records what happens.

pub mod activity;
pub mod audit;
pub mod metrics;
mod reload;
pub mod scrape;
mod shared;
mod start;
mod stored;
pub mod throttle;
mod watch;

pub use self::reload::{Changes, Reloaded, Trigger};
pub use self::shared::{Gate, RECHECK_INTERVAL};
