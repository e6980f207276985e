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

use super::shared::Shared;
use super::{Gate, Trigger};
use crate::config::{Stamp, Stamps};
use crate::files::directory_of;
use crate::lock::lock;
use crate::time;

const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Lets a writer finish, and bounds the work that a busy directory can cause.
const SETTLE_TIME: Duration = Duration::from_millis(50);

const MINUTE: Duration = Duration::from_secs(60);

pub fn start(gate: &Gate) -> io::Result<()> {
    let shared = Arc::downgrade(&gate.0);
    thread::Builder::new().name("tokengate-watch".to_owned()).spawn(move || run(&shared))?;
    #[cfg(feature = "postgres")]
    if gate.snapshot().config.server.has_database() {
        let shared = Arc::downgrade(&gate.0);
        thread::Builder::new().name("tokengate-follow".to_owned()).spawn(move || follow_database(&shared))?;
    }
    Ok(())
}

#[cfg(feature = "postgres")]
fn follow_database(shared: &Weak<Shared>) {
    use crate::config::StateHome;
    use crate::state::Store;

    while let Some(gate) = shared.upgrade().map(Gate) {
        let Some(Store::Database(database)) = gate.0.state.as_ref().map(|state| &state.store) else { return };
        database.wait_for_news();
        if let Some(StateHome::Database(url)) = &gate.snapshot().config.server.state {
            database.move_to(url);
        }
        gate.follow_state();
    }
}

fn run(shared: &Weak<Shared>) {
    let (wake, woken) = mpsc::sync_channel(1);
    let mut events = Events { wake, directories: BTreeSet::new(), _watcher: None };
    let mut next_minute = Instant::now() + MINUTE;
    while let Some(gate) = shared.upgrade().map(Gate) {
        gate.audit().close_window(time::now());
        let stamps: Stamps =
            if gate.snapshot().config.auth.watch { lock(&gate.0.stamps).clone() } else { Vec::new() };
        let state_file = gate.0.state.as_ref().and_then(|state| state.store.file());
        events.follow(stamps.iter().map(|(path, _)| path.as_path()).chain(state_file));
        gate.follow_directory();
        if stamps.iter().any(|(path, stamp)| Stamp::of(path) != *stamp) {
            // A refusal is logged and shows in status and metrics.
            let _ = gate.reload_for(Trigger::Watcher);
        }
        if Instant::now() >= next_minute {
            next_minute += MINUTE;
            gate.ledger().end_minute(&gate.snapshot());
            gate.limiter().sweep();
            gate.snapshot().config.features.tidy(time::now());
            if gate.0.state.is_some() {
                // It may wait for the lock, and watching must not.
                let gate = gate.clone();
                let _ =
                    thread::Builder::new().name("tokengate-tidy".to_owned()).spawn(move || gate.tidy_state());
            }
        }
        drop(gate);
        if woken.recv_timeout(POLL_INTERVAL).is_ok() {
            thread::sleep(SETTLE_TIME);
        }
    }
}

struct Events {
    wake: SyncSender<()>,
    directories: BTreeSet<PathBuf>,
    _watcher: Option<RecommendedWatcher>,
}

impl Events {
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
