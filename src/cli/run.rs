//! From the arguments to a command, and from its outcome to an exit code.

use std::io;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use super::args::{Arguments, AuthCommand, Command, StateCommand};
use super::console::{CliError, CliResult, note, print_bytes};
use super::serve;
use super::{client, inspect, state, tokens};
use crate::credential::redact;
use crate::extensions::password::command::reset;

/// The whole of the binary. Not part of the library's interface.
pub fn run_command_line() -> ExitCode {
    let outcome = match Arguments::try_parse() {
        Ok(arguments) => run(arguments.command.unwrap_or(Command::Serve(arguments.serve))),
        Err(help) if !help.use_stderr() => help.print().map_err(CliError::from),
        Err(usage) => Err(CliError::bad_input(usage.to_string().trim_start_matches("error: ").trim_end())),
    };
    let Err(CliError { code, message }) = outcome else { return ExitCode::SUCCESS };
    if !message.is_empty() {
        // A token given in the wrong place ends up in usage errors and file names.
        note(format!("error: {}", redact(&message)));
    }
    code.into()
}

fn run(command: Command) -> CliResult {
    match command {
        Command::Serve(options) => serve::serve(&options),
        Command::Check(sources) => inspect::check(&sources),
        Command::Preset { name } => inspect::preset(name.as_deref()),
        Command::Schema => print_bytes(include_bytes!("../../config/schema.json")),
        Command::State(StateCommand::Export { file, sources }) => state::export(&sources, file.as_deref()),
        Command::State(StateCommand::Import { from, force, sources }) => {
            state::import(&sources, &from, force)
        }
        Command::Explain(options) => inspect::explain(&options),
        Command::Reload(options) => serve::reload(&options),
        Command::Auth(AuthCommand::AddToken(options)) => tokens::add(&options),
        Command::Auth(AuthCommand::ListTokens(options)) => tokens::list(&options),
        Command::Auth(AuthCommand::RevokeToken(options)) => tokens::revoke(&options),
        Command::Auth(AuthCommand::RotateToken(options)) => tokens::rotate(&options),
        Command::Auth(AuthCommand::Hash) => tokens::hash(),
        Command::Auth(AuthCommand::ResetPassword(options)) => reset(&options),
        Command::Client(options) => client::run(&options),
        Command::Health(server) => client::health(&server),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "tokengate", &mut script);
            print_bytes(&script)
        }
        Command::Man { directory: Some(directory) } => {
            Ok(clap_mangen::generate_to(Arguments::command(), directory)?)
        }
        Command::Man { directory: None } => {
            Ok(clap_mangen::Man::new(Arguments::command()).render(&mut io::stdout())?)
        }
    }
}
