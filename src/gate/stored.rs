//! Keeps the snapshot in step with the state's home, which other instances may share.

use std::sync::{Arc, Mutex};

use super::Gate;
use super::shared::State;
use crate::config::{Config, ConfigError};
use crate::decision::Snapshot;
use crate::lock::lock;
use crate::state::{Draft, StateError, Store, Stored};
use crate::time;

impl State {
    pub fn open(config: &Config) -> Result<(Option<Self>, Stored), ConfigError> {
        let Some(store) = config.server.state.as_ref().map(Store::new).transpose()? else {
            return Ok((None, Stored::default()));
        };
        let stored = store.read_or_create().map_err(|error| store.locate(&error))?;
        Ok((Some(Self { store, turn: Mutex::default() }), stored))
    }
}

impl Gate {
    /// Has `change` draft its edits to the latest state, and returns once they are on the disk and in force here.
    /// If it fails, nothing is written. Blocks.
    pub(crate) fn change_state<T, E: From<StateError>>(
        &self,
        change: impl FnOnce(&mut Draft, &Snapshot) -> Result<T, E>,
    ) -> Result<T, E> {
        let state = self.0.state.as_ref().ok_or(StateError::NoHome)?;
        let log = |error: &StateError| tracing::error!("{}", state.store.locate(error));
        let locked = state.store.lock().inspect_err(log)?;
        let _turn = lock(&state.turn);
        self.publish(Ok(locked.read(&self.snapshot().stored).inspect_err(log)?));
        let (snapshot, mut draft) = (self.snapshot(), Draft::default());
        let result = change(&mut draft, &snapshot)?;
        if !draft.is_empty() {
            self.publish(Ok(locked.write(&snapshot.stored, &draft).inspect_err(log)?));
        }
        Ok(result)
    }

    /// Takes up what another instance or a command has written. Blocks.
    pub(crate) fn follow_state(&self) {
        let Some(state) = &self.0.state else { return };
        let _turn = lock(&state.turn);
        let known = self.snapshot();
        match state.store.read_after(&known.stored) {
            Ok(Some(later)) => self.publish(Ok(later)),
            Ok(None) if known.state_error.is_some() => self.publish(Ok(Stored::clone(&known.stored))),
            Ok(None) => {}
            Err(error) => self.publish(Err(state.store.locate(&error))),
        }
    }

    /// For those who must not wait for a database, which a thread of its own follows.
    pub(super) fn follow_directory(&self) {
        if self.0.state.as_ref().is_some_and(|state| state.store.file().is_some()) {
            self.follow_state();
        }
    }

    pub(crate) fn tidy_state(&self) {
        let tidy = |draft: &mut Draft, snapshot: &Snapshot| {
            draft.tidy(&snapshot.stored, snapshot.config.auth.session.max_age, time::now());
            Ok::<bool, StateError>(!draft.is_empty())
        };
        let snapshot = self.snapshot();
        if snapshot.state_error.is_none() && tidy(&mut Draft::default(), &snapshot).unwrap_or(false) {
            // A failure is logged, and the next round tries again.
            let _ = self.change_state(tidy);
        }
    }

    /// After a failed read, the last good state stays in force.
    fn publish(&self, read: Result<Stored, ConfigError>) {
        let _changing = lock(&self.0.stamps);
        let old = self.snapshot();
        match (&read, &old.state_error) {
            (Ok(_), Some(_)) => tracing::info!("the state can be read again"),
            (Err(error), before) if before.as_ref() != Some(error) => tracing::error!("{error}"),
            _ => {}
        }
        self.put_in_force(Arc::new(old.with_state(read)));
    }
}
