//! Keeps the snapshot in step with the state directory, which other instances may share.

use std::sync::{Arc, Mutex};

use super::Gate;
use super::shared::StateDirectory;
use crate::config::{Config, ConfigError, Stamp};
use crate::decision::Snapshot;
use crate::lock::lock;
use crate::state::{Document, StateError, Store, Stored};
use crate::time;

impl StateDirectory {
    pub fn open(config: &Config) -> Result<(Option<Self>, Stored), ConfigError> {
        let Some(store) = config.server.state_dir.as_deref().map(Store::new) else {
            return Ok((None, Stored::default()));
        };
        let stamp = Mutex::new(Stamp::of(store.file()));
        if !store.file().exists() {
            tracing::info!("creating {}: there are no keys and no account yet", store.file().display());
        }
        let stored = store.read_or_create().map_err(|error| store.locate(&error))?;
        Ok((Some(Self { store, stamp }), stored))
    }
}

impl Gate {
    /// Applies `change` to the latest state, and returns once that is on the disk and in force here. Blocks.
    ///
    /// `change` is also shown that state as a snapshot. If it fails, nothing is written.
    pub(crate) fn change_state<T, E: From<StateError>>(
        &self,
        change: impl FnOnce(&mut Document, &Snapshot) -> Result<T, E>,
    ) -> Result<T, E> {
        let state = self.0.state.as_ref().ok_or(StateError::NoDirectory)?;
        let log = |error: &StateError| tracing::error!("{}", state.store.locate(error));
        let locked = state.store.lock().inspect_err(log)?;
        let mut stamp = lock(&state.stamp);
        self.publish(Ok(state.store.read().inspect_err(log)?));
        let snapshot = self.snapshot();
        let mut document = Document::clone(&snapshot.stored.document);
        let result = change(&mut document, &snapshot)?;
        if document != *snapshot.stored.document {
            self.publish(Ok(locked.write(document).inspect_err(log)?));
        }
        *stamp = Stamp::of(state.store.file());
        Ok(result)
    }

    /// Takes up what another instance or a command has written.
    pub(crate) fn follow_state(&self) {
        let Some(state) = &self.0.state else { return };
        let mut stamp = lock(&state.stamp);
        let current = Stamp::of(state.store.file());
        // A read can fail for a passing reason, such as a lack of descriptors.
        if std::mem::replace(&mut *stamp, current) != current || self.snapshot().state_error.is_some() {
            self.publish(state.store.read().map_err(|error| state.store.locate(&error)));
        }
    }

    /// Saves when keys were last used, and drops records that have run out.
    pub(crate) fn tidy_state(&self) {
        let snapshot = self.snapshot();
        let mut tidied = Document::clone(&snapshot.stored.document);
        tidy(&mut tidied, &snapshot);
        if tidied != *snapshot.stored.document {
            // A failure is logged, and the next round tries again.
            let _: Result<(), StateError> = self.change_state(|document, latest| {
                tidy(document, latest);
                Ok(())
            });
        }
    }

    /// After a failed read, the last good state stays in force.
    fn publish(&self, read: Result<Stored, ConfigError>) {
        let _changing = lock(&self.0.stamps);
        let old = self.snapshot();
        match &read {
            Ok(stored) => stored.keys.iter().for_each(|key| old.pass_on_last_use(key)),
            Err(error) if old.state_error.as_ref() != Some(error) => tracing::error!("{error}"),
            Err(_) => {}
        }
        self.0.snapshot.store(Arc::new(old.with_state(read)));
    }
}

fn tidy(document: &mut Document, snapshot: &Snapshot) {
    for (record, key) in document.keys.iter_mut().zip(snapshot.stored.keys.iter()) {
        record.last_used_at = record.last_used_at.max(key.last_used());
    }
    document.drop_expired(snapshot.config.auth.session.max_age, time::now());
}
