//! The files that a config was read from, so that a change to any of them can be noticed.

use std::cell::RefCell;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::util::read_text;

/// File times are coarse: a file this young could change again without its fingerprint changing.
const MTIME_RESOLUTION: Duration = Duration::from_millis(20);

/// Changes whenever the file behind a path does, through any symlinks and however it is replaced.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FileFingerprint {
    file: (u64, u64),
    length: u64,
    changed: (i64, i64),
    is_too_recent: bool,
}

impl FileFingerprint {
    pub fn of(path: &Path) -> Option<Self> {
        let metadata = fs::metadata(path).ok()?;
        let age = metadata.modified().ok().and_then(|time| time.elapsed().ok());
        Some(Self {
            file: (metadata.dev(), metadata.ino()),
            length: metadata.len(),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
            is_too_recent: age.is_some_and(|age| age < MTIME_RESOLUTION),
        })
    }
}

/// Each file that was asked for, missing ones too, with its fingerprint from just before the read.
pub type FileFingerprints = Vec<(PathBuf, Option<FileFingerprint>)>;

#[derive(Default)]
pub struct WatchedFiles {
    fingerprints: RefCell<FileFingerprints>,
    digests: RefCell<Vec<(String, [u8; 32])>>,
}

impl WatchedFiles {
    pub fn read(&self, path: &Path) -> Result<Zeroizing<String>, String> {
        let (fingerprint, file) = (FileFingerprint::of(path), fs::File::open(path));
        // An unreadable file gets no fingerprint, so the watcher keeps retrying: the cause may go away by itself.
        self.fingerprints.borrow_mut().push((path.to_owned(), fingerprint.filter(|_| file.is_ok())));
        read_text(file).map(|(text, _)| text)
    }

    /// Reads the file that the setting `key` names. New contents then count as a change to that setting.
    pub fn read_for(&self, key: &str, path: &Path) -> Result<Zeroizing<String>, String> {
        let text = self.read(path)?;
        self.digests.borrow_mut().push((key.to_owned(), Sha256::digest(text.as_bytes()).into()));
        Ok(text)
    }

    pub fn take_digests(&self) -> Vec<(String, [u8; 32])> {
        self.digests.take()
    }

    pub fn into_fingerprints(self) -> FileFingerprints {
        self.fingerprints.into_inner()
    }
}
