//! Implements the store's traits for the PostgreSQL backend in `database/`.

use std::path::Path;

use super::database::{Database, Transaction};
use super::in_memory::Revision;
use super::record::Edit;
use super::store::{Locked, Storage, WriteLock};
use super::{State, StateError};
use crate::config::StateBackend;

impl Storage for Database {
    fn file(&self) -> Option<&Path> {
        None
    }

    fn read_after(&self, known: &State) -> Result<Option<State>, StateError> {
        Database::read_after(self, known)
    }

    fn lock(&self) -> Result<Locked<'_>, StateError> {
        Ok(Locked(Box::new(self.begin()?)))
    }

    fn create_and_lock(&self) -> Result<Locked<'_>, StateError> {
        Ok(Locked(Box::new(self.begin()?.create_tables()?)))
    }

    fn wait_for_change(&self) {
        self.wait_for_notification();
    }

    fn reconfigure(&self, settings: &StateBackend) {
        if let StateBackend::Database(url) = settings {
            self.set_url(url);
        }
    }
}

impl WriteLock for Transaction<'_> {
    fn read(&self, known: &State) -> Result<State, StateError> {
        Ok(self.read_after(known)?.unwrap_or_else(|| known.clone()))
    }

    fn commit(self: Box<Self>, state: &State, edits: Option<&[Edit]>) -> Result<Revision, StateError> {
        match edits {
            Some(edits) => self.write(edits),
            None => self.replace(state),
        }
    }
}
