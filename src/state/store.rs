//! The state's home, whichever it is. Every call blocks.

use std::fs::File;
use std::path::Path;

#[cfg(feature = "postgres")]
use super::database::{Database, Transaction};
use super::directory::Directory;
use super::{ChangeSet, State, StateError, StateFile};
use crate::config::{ConfigError, StateBackend};

pub enum Store {
    Directory(Directory),
    #[cfg(feature = "postgres")]
    Database(Box<Database>),
}

/// The right to write, until it is used or dropped.
pub enum Locked<'a> {
    Directory {
        directory: &'a Directory,
        _lock: File,
    },
    #[cfg(feature = "postgres")]
    Database(Transaction<'a>),
}

impl Store {
    pub fn new(home: &StateBackend) -> Result<Self, ConfigError> {
        match home {
            StateBackend::Directory(path) => Ok(Self::Directory(Directory::new(path))),
            #[cfg(feature = "postgres")]
            StateBackend::Database(url) => match Database::new(url.clone()) {
                Ok(database) => Ok(Self::Database(Box::new(database))),
                Err(error) => Err(ConfigError::new(home.key(), error)),
            },
        }
    }

    pub fn file(&self) -> Option<&Path> {
        match self {
            Self::Directory(directory) => Some(&directory.file),
            #[cfg(feature = "postgres")]
            Self::Database(_) => None,
        }
    }

    /// `error` with its place and cause.
    pub fn with_context(&self, error: &StateError) -> ConfigError {
        let place = self.file().map_or("server.state_url_file".to_owned(), |file| file.display().to_string());
        match error {
            StateError::Unreachable(cause) | StateError::Unconfirmed(cause) => {
                ConfigError::new(place, format!("{error}: {cause}")).transient()
            }
            StateError::Missing if self.file().is_none() => ConfigError::new(
                place,
                "the database holds no state; restore it, or restart to begin with an empty one",
            ),
            _ => ConfigError::new(place, error),
        }
    }

    /// `None` if `known` is the latest.
    pub fn read_after(&self, known: &State) -> Result<Option<State>, StateError> {
        match self {
            Self::Directory(directory) => directory.has_changed(known).then(|| directory.read()).transpose(),
            #[cfg(feature = "postgres")]
            Self::Database(database) => database.read_after(known),
        }
    }

    pub fn read(&self) -> Result<State, StateError> {
        self.read_after(&State::default())?.ok_or(StateError::Missing)
    }

    pub fn read_or_create(&self) -> Result<State, StateError> {
        match self.read() {
            Err(StateError::Missing) => {}
            found => return found,
        }
        let locked = self.create_and_lock()?;
        match locked.read(&State::default()) {
            Err(StateError::Missing) => {
                let place =
                    self.file().map_or("the database's tables".to_owned(), |file| file.display().to_string());
                tracing::info!("creating {place}: there are no keys and no account yet");
                locked.replace(State::new(StateFile::fresh())?)
            }
            // Another instance was first.
            found => found,
        }
    }

    pub fn create_and_lock(&self) -> Result<Locked<'_>, StateError> {
        match self {
            Self::Directory(directory) => directory.create().and_then(|()| self.lock()),
            #[cfg(feature = "postgres")]
            Self::Database(database) => database.begin()?.with_tables().map(Locked::Database),
        }
    }

    pub fn lock(&self) -> Result<Locked<'_>, StateError> {
        match self {
            Self::Directory(directory) => Ok(Locked::Directory { directory, _lock: directory.lock()? }),
            #[cfg(feature = "postgres")]
            Self::Database(database) => database.begin().map(Locked::Database),
        }
    }
}

impl Locked<'_> {
    /// The latest, which `known` may help to find.
    pub fn read(&self, known: &State) -> Result<State, StateError> {
        match self {
            Self::Directory { directory, .. } => directory.read(),
            #[cfg(feature = "postgres")]
            Self::Database(transaction) => {
                Ok(transaction.read_after(known)?.unwrap_or_else(|| known.clone()))
            }
        }
    }

    /// Returns once it is on the disk. Nothing is written that could not be read back.
    pub fn write(self, latest: &State, changes: &ChangeSet) -> Result<State, StateError> {
        let mut state = latest.clone();
        changes.0.iter().try_for_each(|edit| state.apply(edit.clone()))?;
        state.revision = match self {
            Self::Directory { directory, .. } => directory.write(&state)?,
            #[cfg(feature = "postgres")]
            Self::Database(transaction) => transaction.write(&changes.0)?,
        };
        Ok(state)
    }

    pub fn replace(self, mut state: State) -> Result<State, StateError> {
        state.revision = match self {
            Self::Directory { directory, .. } => directory.write(&state)?,
            #[cfg(feature = "postgres")]
            Self::Database(transaction) => transaction.replace(&state)?,
        };
        Ok(state)
    }
}
