//! The background threads: watch the config and the state for changes, and run periodic housekeeping.
//!
//! Only a file's fingerprint decides whether it changed. File system events just wake the thread sooner, so a missed
//! event, a swapped symlink or a file system without events delays a reload by half a second at most.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

use notify::{EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

use super::handle::Shared;
use super::{Runtime, Trigger};
use crate::config::FileFingerprint;
use crate::util::files::directory_of;
use crate::util::{lock, time};

const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Lets a writer finish, and bounds the work that a busy directory can cause.
const SETTLE_TIME: Duration = Duration::from_millis(50);

const MINUTE: Duration = Duration::from_secs(60);

pub fn start(runtime: &Runtime) -> io::Result<()> {
    runtime.spawn("tokengate-watch", watch_files)?;
    if runtime.snapshot().config.server.has_database() {
        runtime.spawn("tokengate-follow", watch_database)?;
    }
    Ok(())
}

impl Runtime {
    /// Starts a background thread. Its reference is weak, so that the thread does not keep the gate alive.
    pub fn spawn(&self, name: &str, run: impl FnOnce(&Weak<Shared>) + Send + 'static) -> io::Result<()> {
        let shared = Arc::downgrade(&self.0);
        thread::Builder::new().name(name.to_owned()).spawn(move || run(&shared)).map(drop)
    }
}

fn watch_database(shared: &Weak<Shared>) {
    while let Some(runtime) = shared.upgrade().map(Runtime) {
        let in_database = runtime.state.as_ref().filter(|state| state.store.file().is_none());
        let Some(state) = in_database else { return };
        state.store.wait_for_change();
        runtime.snapshot().config.server.state.iter().for_each(|backend| state.store.reconfigure(backend));
        runtime.refresh_state();
    }
}

fn watch_files(shared: &Weak<Shared>) {
    let (wake, woken) = mpsc::sync_channel(1);
    let mut events = FileEvents { wake, directories: BTreeSet::new(), _watcher: None };
    let mut next_minute = Instant::now() + MINUTE;
    while let Some(runtime) = shared.upgrade().map(Runtime) {
        runtime.audit.close_window(time::now());
        let is_watching = runtime.snapshot().config.auth.watch;
        let fingerprints = if is_watching { lock(&runtime.fingerprints).clone() } else { Vec::new() };
        let state_file = runtime.state.as_ref().and_then(|state| state.store.file());
        events.set_files(fingerprints.iter().map(|(path, _)| path.as_path()).chain(state_file));
        runtime.refresh_file_state();
        if fingerprints.iter().any(|(path, fingerprint)| FileFingerprint::of(path) != *fingerprint) {
            // A failed reload is logged, and shows in the status and metrics.
            let _ = runtime.reload_for(Trigger::Watcher);
        }
        if Instant::now() >= next_minute {
            next_minute += MINUTE;
            runtime.usage.end_minute(&runtime.snapshot());
            runtime.limiter.sweep();
            runtime.extensions.iter().for_each(|extension| extension.on_minute(time::now()));
            if runtime.state.is_some() {
                // Pruning may wait for the store's lock, which must not stall this thread.
                let runtime = runtime.clone();
                let thread = thread::Builder::new().name("tokengate-prune".to_owned());
                let _ = thread.spawn(move || runtime.prune_state());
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
    fn set_files<'a>(&mut self, files: impl Iterator<Item = &'a Path>) {
        let directories: BTreeSet<PathBuf> = files.map(|file| directory_of(file).to_owned()).collect();
        if directories != self.directories {
            self.directories = directories;
            self._watcher =
                self.watch().inspect_err(|error| tracing::debug!("polling for changes only: {error}")).ok();
        }
    }

    fn watch(&self) -> notify::Result<RecommendedWatcher> {
        let wake = self.wake.clone();
        // Ignore read events: the service may be serving files from the same directory.
        let changes = notify::Config::default().with_event_kinds(EventKindMask::CORE);
        let mut watcher = RecommendedWatcher::new(move |_| _ = wake.try_send(()), changes)?;
        for directory in &self.directories {
            watcher.watch(directory, RecursiveMode::NonRecursive)?;
        }
        Ok(watcher)
    }
}
