//! The command line.

mod args;
mod client;
mod inspect;
mod keys;
mod password;
mod serve;
mod tokens;

use std::fmt::Display;
use std::io::{self, Read, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use zeroize::Zeroizing;

use self::args::{Arguments, AuthCommand, Command};
use crate::config::{ConfigError, decode};
use crate::credential::redact;

const FAILED: u8 = 1;
const BAD_INPUT: u8 = 2;
const LONGEST_INPUT: u64 = 64 * 1024;

/// Why a command failed, and its exit code.
struct Failure {
    code: u8,
    message: String,
}

type Outcome = Result<(), Failure>;

impl Failure {
    fn new(message: impl Display) -> Self {
        Self { code: FAILED, message: message.to_string() }
    }

    fn bad_input(message: impl Display) -> Self {
        Self { code: BAD_INPUT, message: message.to_string() }
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::bad_input(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::new(error)
    }
}

/// The whole of the binary. Not part of the library's interface.
pub fn run_command_line() -> ExitCode {
    let outcome = match Arguments::try_parse() {
        Ok(arguments) => run(arguments.command.unwrap_or(Command::Serve(arguments.serve))),
        Err(help) if !help.use_stderr() => help.print().map_err(Failure::from),
        Err(usage) => Err(Failure::bad_input(usage.to_string().trim_start_matches("error: ").trim_end())),
    };
    let Err(Failure { code, message }) = outcome else { return ExitCode::SUCCESS };
    if !message.is_empty() {
        // A token given in the wrong place ends up in usage errors and file names.
        note(format!("error: {}", redact(&message)));
    }
    code.into()
}

fn run(command: Command) -> Outcome {
    match command {
        Command::Serve(options) => serve::serve(&options),
        Command::Check(sources) => inspect::check(&sources),
        Command::Explain(options) => inspect::explain(&options),
        Command::Reload(options) => serve::reload(&options),
        Command::Auth(AuthCommand::AddToken(options)) => tokens::add(&options),
        Command::Auth(AuthCommand::ListTokens(options)) => tokens::list(&options),
        Command::Auth(AuthCommand::RevokeToken(options)) => tokens::revoke(&options),
        Command::Auth(AuthCommand::RotateToken(options)) => tokens::rotate(&options),
        Command::Auth(AuthCommand::Hash) => tokens::hash(),
        Command::Auth(AuthCommand::ResetPassword(options)) => password::reset(&options),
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

/// A line of a command's result, on standard output.
fn print(line: impl Display) -> Outcome {
    print_bytes(format!("{line}\n").as_bytes())
}

fn print_bytes(bytes: &[u8]) -> Outcome {
    let mut output = io::stdout().lock();
    output.write_all(bytes).and_then(|()| output.flush()).map_err(|error| match error.kind() {
        // As after `| head`, which wants no message.
        io::ErrorKind::BrokenPipe => Failure::new(""),
        _ => Failure::new(format!("cannot write the output: {error}")),
    })
}

/// A line for the person, on standard error.
fn note(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// One line of standard input, however the shell encoded it.
fn read_line(what: &str) -> Result<Zeroizing<String>, Failure> {
    let mut input = Vec::new();
    let length = io::stdin().take(LONGEST_INPUT).read_to_end(&mut input)?;
    let (text, _) =
        decode(input).map_err(|problem| Failure::bad_input(format!("standard input: {problem}")))?;
    let line = Zeroizing::new(text.trim_matches(['\r', '\n']).to_owned());
    if length as u64 == LONGEST_INPUT || line.contains(['\r', '\n']) {
        return Err(Failure::bad_input(format!("expected one {what} on one line of standard input")));
    }
    Ok(line)
}

/// Rows in aligned columns.
fn print_table<const COLUMNS: usize>(rows: &[[String; COLUMNS]]) -> Outcome {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; COLUMNS] = std::array::from_fn(width);
    let line = |row: &[String; COLUMNS]| {
        let cells: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        cells.trim_end().to_owned()
    };
    print(rows.iter().map(line).collect::<Vec<_>>().join("\n"))
}
