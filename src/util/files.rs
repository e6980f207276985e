//! Writing a file so that a crash or a full disk leaves the old contents or the new, never a mix.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    AsBefore,
    /// 0600.
    Private,
}

/// Replaces `path`, keeping its owner; a new file belongs to the directory's owner.
///
/// The caller holds a lock. That allows a fixed name for the draft, so a killed writer leaves one at most.
pub fn replace(path: &Path, contents: &[u8], mode: Mode) -> io::Result<()> {
    let draft = draft_path(path);
    let _ = fs::remove_file(&draft);
    let written = write_draft(&draft, path, contents, mode).and_then(|()| fs::rename(&draft, path));
    if written.is_err() {
        let _ = fs::remove_file(&draft);
    }
    written?;
    File::open(directory_of(path))?.sync_all()
}

pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn draft_path(path: &Path) -> PathBuf {
    directory_of(path).join(format!(".{}.draft", path.file_name().unwrap_or_default().display()))
}

fn write_draft(draft: &Path, original: &Path, contents: &[u8], mode: Mode) -> io::Result<()> {
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(draft)?;
    let ours = file.metadata()?;
    match fs::metadata(original) {
        Ok(old) => {
            if (old.uid(), old.gid()) != (ours.uid(), ours.gid()) {
                fchown(&file, Some(old.uid()), Some(old.gid()))?;
            }
            if mode == Mode::AsBefore {
                file.set_permissions(old.permissions())?;
            }
        }
        // What root writes into a service's directory must stay readable by the service.
        Err(_) if ours.uid() == 0 => {
            let directory = fs::metadata(directory_of(original))?;
            fchown(&file, Some(directory.uid()), Some(directory.gid()))?;
        }
        Err(_) => {}
    }
    file.write_all(contents)?;
    file.sync_all()
}
