//! The command line.

mod args;
mod client;
pub mod console;
mod init;
mod inspect;
pub mod options;
pub mod remote;
mod run;
mod serve;
mod state;
mod tokens;

pub use self::run::run_command_line;
