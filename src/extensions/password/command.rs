//! `auth reset-password`.

use std::io::{self, IsTerminal};

use clap::{CommandFactory, FromArgMatches, Parser};
use zeroize::Zeroizing;

use super::hash::{Password, parse_username};
use super::settings::PasswordConfig;
use crate::cli::{CliError, CliResult, Sources, exit_code, print, read_line};
use crate::config::Sections;
use crate::credential::random_bytes;
use crate::registry::ExtensionCommand;
use crate::state::{Account, ChangeSet, Record, StateError, Store};
use crate::util::time;

/// Set a new password for the account, and end its sign-ins
#[derive(Parser)]
#[command(
    name = "reset-password",
    after_help = "It makes up a password and prints it, unless one is piped in:\n  tokengate auth reset-password --config tokengate.json < password.txt"
)]
struct ResetPassword {
    /// Also set the user name. Creates the account if there is none
    #[arg(long)]
    pub username: Option<String>,
    #[command(flatten)]
    pub sources: Sources,
}

pub fn command() -> ExtensionCommand {
    let run = |_: &_, own: &_, sections: &_| {
        exit_code(
            ResetPassword::from_arg_matches(own)
                .map_err(CliError::from)
                .and_then(|args| reset(sections, &args)),
        )
    };
    ExtensionCommand { parent: "auth", definition: ResetPassword::command(), run }
}

/// Sets a password rather than removing the account, which would leave set-up open to whoever is first.
fn reset(sections: &Sections, options: &ResetPassword) -> CliResult {
    let config = options.sources.loader().load(sections).0?;
    let store = Store::new(
        config.server.state.as_ref().ok_or_else(|| CliError::bad_input(StateError::NotConfigured))?,
    )?;
    let username =
        options.username.as_deref().map(parse_username).transpose().map_err(CliError::bad_input)?;

    let piped = if io::stdin().is_terminal() { Zeroizing::default() } else { read_line("password")? };
    let made_up = piped.is_empty().then(|| Zeroizing::new(hex::encode(random_bytes::<16>())));
    let password = Password::new(made_up.as_ref().unwrap_or(&piped));
    if made_up.is_none() {
        password.check_length(PasswordConfig::of(&config).min_length).map_err(CliError::bad_input)?;
    }
    let hash = password.hash().ok_or_else(|| CliError::new("the password could not be hashed"))?;

    let failed = |error: StateError| CliError::new(store.with_context(&error));
    let known = store.read_or_create().map_err(failed)?;
    let locked = store.lock().map_err(failed)?;
    let (latest, mut changes) = (locked.read(&known).map_err(failed)?, ChangeSet::default());
    let username = username.or_else(|| latest.account.as_ref().map(|account| account.username.clone()));
    let username =
        username.ok_or_else(|| CliError::new("there is no account yet; give --username to create it"))?;
    let mut account = latest
        .account
        .as_deref()
        .cloned()
        .unwrap_or_else(|| Account::new(username.clone(), hash.clone(), time::now()));
    account.username.clone_from(&username);
    account.set_password(hash);
    changes.put(Record::Account(account));
    locked.write(&latest, &changes).map_err(failed)?;

    print(format!("The password of {username} is set, and its sign-ins have ended."))?;
    made_up
        .map_or(Ok(()), |password| print(format!("The new password, shown only this once:\n  {}", *password)))
}
