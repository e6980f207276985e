//! The command line.

mod args;
mod client;
pub mod console;
mod inspect;
pub mod options;
pub mod remote;
mod run;
mod serve;
mod tokens;

pub use self::run::run_command_line;
