//! The background thread: notices changed files, and does the little that is due by the clock.
//!
//! Whether a file changed is judged by its stamp alone. File system events only make the thread look sooner, so
//! a missed event, a swapped symlink or a file system without events costs half a second at most.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

use notify::{EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

use super::handle::Shared;
use super::{Runtime, Trigger};
use crate::config::{FileFingerprint, FileFingerprints};
use crate::util::files::directory_of;
use crate::util::{lock, time};

const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Lets a writer finish, and bounds the work that a busy directory can cause.
const SETTLE_TIME: Duration = Duration::from_millis(50);

const MINUTE: Duration = Duration::from_secs(60);

pub fn start(runtime: &Runtime) -> io::Result<()> {
    let shared = Arc::downgrade(&runtime.0);
    thread::Builder::new().name("tokengate-watch".to_owned()).spawn(move || run(&shared))?;
    #[cfg(feature = "postgres")]
    if runtime.snapshot().config.server.has_database() {
        let shared = Arc::downgrade(&runtime.0);
        thread::Builder::new().name("tokengate-follow".to_owned()).spawn(move || follow_database(&shared))?;
    }
    Ok(())
}

#[cfg(feature = "postgres")]
fn follow_database(shared: &Weak<Shared>) {
    use crate::config::StateBackend;
    use crate::state::Store;

    while let Some(runtime) = shared.upgrade().map(Runtime) {
        let Some(Store::Database(database)) = runtime.0.state.as_ref().map(|state| &state.store) else {
            return;
        };
        database.wait_for_notification();
        if let Some(StateBackend::Database(url)) = &runtime.snapshot().config.server.state {
            database.move_to(url);
        }
        runtime.refresh_state();
    }
}

fn run(shared: &Weak<Shared>) {
    let (wake, woken) = mpsc::sync_channel(1);
    let mut events = FileEvents { wake, directories: BTreeSet::new(), _watcher: None };
    let mut next_minute = Instant::now() + MINUTE;
    while let Some(runtime) = shared.upgrade().map(Runtime) {
        runtime.audit().close_window(time::now());
        let fingerprints: FileFingerprints = if runtime.snapshot().config.auth.watch {
            lock(&runtime.0.fingerprints).clone()
        } else {
            Vec::new()
        };
        let state_file = runtime.0.state.as_ref().and_then(|state| state.store.file());
        events.follow(fingerprints.iter().map(|(path, _)| path.as_path()).chain(state_file));
        runtime.follow_directory();
        if fingerprints.iter().any(|(path, fingerprint)| FileFingerprint::of(path) != *fingerprint) {
            // A refusal is logged and shows in status and metrics.
            let _ = runtime.reload_for(Trigger::Watcher);
        }
        if Instant::now() >= next_minute {
            next_minute += MINUTE;
            runtime.usage().end_minute(&runtime.snapshot());
            runtime.limiter().sweep();
            runtime.extensions().for_each(|extension| extension.on_minute(time::now()));
            if runtime.0.state.is_some() {
                // It may wait for the lock, and watching must not.
                let runtime = runtime.clone();
                let _ = thread::Builder::new()
                    .name("tokengate-tidy".to_owned())
                    .spawn(move || runtime.prune_state());
            }
        }
        drop(runtime);
        if woken.recv_timeout(POLL_INTERVAL).is_ok() {
            thread::sleep(SETTLE_TIME);
        }
    }
}

struct FileEvents {
    wake: SyncSender<()>,
    directories: BTreeSet<PathBuf>,
    _watcher: Option<RecommendedWatcher>,
}

impl FileEvents {
    /// Watches directories, not files: a watch on a file ends when the file is replaced.
    fn follow<'a>(&mut self, files: impl Iterator<Item = &'a Path>) {
        let directories: BTreeSet<PathBuf> = files.map(|file| directory_of(file).to_owned()).collect();
        if directories != self.directories {
            self.directories = directories;
            self._watcher =
                self.watch().inspect_err(|error| tracing::debug!("polling for changes only: {error}")).ok();
        }
    }

    fn watch(&self) -> notify::Result<RecommendedWatcher> {
        let wake = self.wake.clone();
        // Not reads: the service may be serving files from the same directory.
        let changes = notify::Config::default().with_event_kinds(EventKindMask::CORE);
        let mut watcher = RecommendedWatcher::new(move |_| _ = wake.try_send(()), changes)?;
        self.directories
            .iter()
            .try_for_each(|directory| watcher.watch(directory, RecursiveMode::NonRecursive))?;
        Ok(watcher)
    }
}
