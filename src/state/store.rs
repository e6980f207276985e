//! The state directory on disk. Readers need no lock, as the file is only ever replaced whole.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::Deserialize;

use super::document::VERSION;
use super::{Document, Stored};
use crate::config::ConfigError;
use crate::files::{self, Mode};

const LOCK_PATIENCE: Duration = Duration::from_secs(10);
const LOCK_RETRY: Duration = Duration::from_millis(2);

/// Leaves out the path, so that it can go into a reply.
#[derive(Debug, thiserror::Error)]
pub enum StateError {
    #[error("the state cannot be read: {0}")]
    Unreadable(io::Error),
    #[error("the state file is gone; restore it, or restart with an empty one, which can open the gate")]
    Missing,
    #[error(
        "the state is damaged ({0}); restore it from a backup, or move it away to begin with an empty one, which can open the gate"
    )]
    Damaged(String),
    #[error("the state has format version {0}, and this tokengate knows only up to {VERSION}; upgrade it")]
    Newer(u64),
    #[error("the state cannot be written, so nothing was changed: {0}")]
    Unwritable(io::Error),
    #[error("another process has held the state's lock for 10 s, so nothing was changed")]
    Busy,
    #[error("there is no state directory; set server.state_dir")]
    NoDirectory,
}

pub struct Store {
    file: PathBuf,
}

/// The right to write, until it is dropped.
pub struct Locked<'a> {
    store: &'a Store,
    _directory: File,
}

impl Store {
    pub fn new(directory: &Path) -> Self {
        Self { file: directory.join("state.json") }
    }

    pub fn file(&self) -> &Path {
        &self.file
    }

    /// `error` with its place.
    pub fn locate(&self, error: &StateError) -> ConfigError {
        ConfigError::new(self.file.display(), error)
    }

    pub fn read(&self) -> Result<Stored, StateError> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u64,
        }
        let bytes = fs::read(&self.file).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound if !self.file.is_symlink() => StateError::Missing,
            _ => StateError::Unreadable(error),
        })?;
        // serde's own message may quote a secret.
        let damaged = |error: serde_json::Error| {
            StateError::Damaged(format!("line {}, column {}", error.line(), error.column()))
        };
        match serde_json::from_slice::<Versioned>(&bytes).map_err(damaged)?.version {
            1..=VERSION => {
                Stored::new(serde_json::from_slice(&bytes).map_err(damaged)?).map_err(StateError::Damaged)
            }
            0 => Err(StateError::Damaged("version 0".to_owned())),
            newer => Err(StateError::Newer(newer)),
        }
    }

    pub fn read_or_create(&self) -> Result<Stored, StateError> {
        match self.read() {
            Err(StateError::Missing) => {}
            found => return found,
        }
        let directory = files::directory_of(&self.file);
        DirBuilder::new().recursive(true).mode(0o700).create(directory).map_err(StateError::Unwritable)?;
        let locked = self.lock()?;
        match self.read() {
            Err(StateError::Missing) => locked.write(Document::fresh()),
            // Another instance was first.
            found => found,
        }
    }

    /// Locks the directory itself, so there is no lock file to get the wrong owner. A killed holder frees it.
    pub fn lock(&self) -> Result<Locked<'_>, StateError> {
        let directory = File::open(files::directory_of(&self.file)).map_err(StateError::Unwritable)?;
        let deadline = Instant::now() + LOCK_PATIENCE;
        loop {
            match directory.try_lock() {
                Ok(()) => return Ok(Locked { store: self, _directory: directory }),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => std::thread::sleep(LOCK_RETRY),
                Err(TryLockError::WouldBlock) => return Err(StateError::Busy),
                Err(TryLockError::Error(error)) => return Err(StateError::Unwritable(error)),
            }
        }
    }
}

impl Locked<'_> {
    /// Returns once it is on the disk. Nothing is written that could not be read back.
    pub fn write(&self, document: Document) -> Result<Stored, StateError> {
        let stored = Stored::new(Document { version: document.least_version(), ..document })
            .map_err(StateError::Damaged)?;
        let text = serde_json::to_string_pretty(&*stored.document)
            .map_err(|error| StateError::Unwritable(error.into()))?;
        files::replace(&self.store.file, format!("{text}\n").as_bytes(), Mode::Private)
            .map_err(StateError::Unwritable)?;
        Ok(stored)
    }
}
