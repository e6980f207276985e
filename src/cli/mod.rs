//! The command line.

pub mod api_client;
mod args;
mod client;
pub mod console;
mod init;
mod inspect;
pub mod options;
mod run;
mod serve;
mod state;
mod tokens;

pub use self::run::run_command_line;
