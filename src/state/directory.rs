//! The state as one file in a directory. Readers need no lock, as the file is only ever replaced whole.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::in_memory::Revision;
use super::{State, StateError, StateFile};
use crate::config::FileFingerprint;
use crate::util::files::{self, Mode};

const LOCK_TIMEOUT: Duration = Duration::from_secs(10);
const LOCK_RETRY: Duration = Duration::from_millis(2);

pub struct Directory {
    pub file: PathBuf,
}

impl Directory {
    pub fn new(directory: &Path) -> Self {
        Self { file: directory.join("state.json") }
    }

    pub fn create(&self) -> Result<(), StateError> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(files::directory_of(&self.file))
            .map_err(StateError::Unwritable)
    }

    pub fn has_changed(&self, known: &State) -> bool {
        known.revision == Revision::Nowhere || known.revision != self.revision()
    }

    pub fn read(&self) -> Result<State, StateError> {
        let revision = self.revision();
        let bytes = fs::read(&self.file).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound if !self.file.is_symlink() => StateError::Missing,
            _ => StateError::Unreadable(error),
        })?;
        let mut state = State::new(StateFile::parse(&bytes)?)?;

        state.revision = revision;
        Ok(state)
    }

    /// Locks the directory itself, so there is no lock file to get the wrong owner. A killed holder frees it.
    pub fn lock(&self) -> Result<File, StateError> {
        let directory = File::open(files::directory_of(&self.file)).map_err(StateError::Unwritable)?;
        let deadline = Instant::now() + LOCK_TIMEOUT;
        loop {
            match directory.try_lock() {
                Ok(()) => return Ok(directory),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => std::thread::sleep(LOCK_RETRY),
                Err(TryLockError::WouldBlock) => return Err(StateError::Busy),
                Err(TryLockError::Error(error)) => return Err(StateError::Unwritable(error)),
            }
        }
    }

    /// The caller holds the lock.
    pub(super) fn write(&self, state: &State) -> Result<Revision, StateError> {
        files::replace(&self.file, state.to_document().to_text().as_bytes(), Mode::Private)
            .map_err(StateError::Unwritable)?;
        Ok(self.revision())
    }

    fn revision(&self) -> Revision {
        FileFingerprint::of(&self.file).map_or(Revision::Nowhere, Revision::File)
    }
}
