//! The PostgreSQL state store: one row per record, and a log of recent changes that replicas follow.
//!
//! Reads and writes use separate connections, so a writer waiting for the lock cannot delay a revocation.

mod connection;
mod tables;
mod tls;

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard, mpsc};
use std::time::Duration;

use tokio_postgres::Client;

use self::connection::{PgConnection, PgExecutor};
use super::in_memory::Revision;
use super::record::Edit;
use super::store::{Locked, Storage, WriteLock};
use super::{State, StateError, StateResult};
use crate::config::{DatabaseUrl, StateBackend};
use crate::util::lock;

/// Replicas always poll, because a connection pooler may lose notifications. NOTIFY only ends the wait early.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

/// A blocking handle to the database. It connects and reconnects on demand.
pub struct Database {
    url: Mutex<Arc<DatabaseUrl>>,
    reader: Mutex<Option<PgConnection>>,
    writer: Mutex<Option<PgConnection>>,
    /// Set while reads fail. Writes then fail fast instead of queueing.
    is_down: AtomicBool,
    notify_tx: SyncSender<()>,
    notify_rx: Mutex<Receiver<()>>,
    executor: PgExecutor,
}

/// A write transaction, holding the advisory lock that serializes all writers. It rolls back if dropped.
pub struct Transaction<'a> {
    executor: &'a PgExecutor,
    slot: MutexGuard<'a, Option<PgConnection>>,
    is_open: bool,
}

impl Database {
    pub fn new(url: Arc<DatabaseUrl>) -> std::io::Result<Self> {
        let (notify_tx, notify_rx) = mpsc::sync_channel(1);
        let (url, notify_rx) = (Mutex::new(url), Mutex::new(notify_rx));
        let (reader, writer, is_down) = Default::default();
        Ok(Self { url, reader, writer, is_down, notify_tx, notify_rx, executor: PgExecutor::start()? })
    }

    fn begin(&self) -> StateResult<Transaction<'_>> {
        let mut transaction =
            Transaction { executor: &self.executor, slot: lock(&self.writer), is_open: true };
        if self.is_down.load(Relaxed) {
            *transaction.slot = None;
            return Err(StateError::Unreachable("the last read from the database failed".to_owned()));
        }
        let begin = |client: &Client| self.executor.block_on(tables::begin(client));
        self.with_connection(&mut transaction.slot, None, begin)?;
        Ok(transaction)
    }

    /// Runs `query`. An idle connection may be dead, so a failure on a reused connection is retried once on a new
    /// connection.
    fn with_connection<T>(
        &self,
        slot: &mut Option<PgConnection>,
        notify: Option<&SyncSender<()>>,
        query: impl Fn(&Client) -> StateResult<T>,
    ) -> StateResult<T> {
        let url = lock(&self.url).clone();
        let mut idle = slot.take().filter(|connection| connection.url == url);
        loop {
            let is_last_attempt = idle.is_none();
            let connection =
                idle.take().map_or_else(|| self.executor.block_on(PgConnection::open(&url, notify)), Ok)?;
            match query(&connection.client) {
                Err(StateError::Unreachable(_)) if !is_last_attempt => {}
                Err(error @ StateError::Unreachable(_)) => return Err(error),
                result => {
                    *slot = Some(connection);
                    return result;
                }
            }
        }
    }
}

impl Storage for Database {
    fn file(&self) -> Option<&Path> {
        None
    }

    fn wait_for_change(&self) {
        let timeout = if self.is_down.load(Relaxed) { RETRY_INTERVAL } else { POLL_INTERVAL };
        let _ = lock(&self.notify_rx).recv_timeout(timeout);
    }

    fn read_after(&self, known: &State) -> StateResult<Option<State>> {
        let read = self.with_connection(&mut lock(&self.reader), Some(&self.notify_tx), |client| {
            self.executor.block_on(tables::read_after(client, known))
        });
        self.is_down.store(read.as_ref().is_err_and(|error| !matches!(error, StateError::Missing)), Relaxed);
        read
    }

    fn lock(&self) -> StateResult<Locked<'_>> {
        Ok(Locked(Box::new(self.begin()?)))
    }

    fn create_and_lock(&self) -> StateResult<Locked<'_>> {
        let transaction = self.begin()?;
        self.executor.block_on(tables::create(transaction.client()?))?;
        Ok(Locked(Box::new(transaction)))
    }

    /// Switches to a new URL, as after a password rotation. Each connection is reopened on its next use.
    fn reconfigure(&self, settings: &StateBackend) {
        if let StateBackend::Database(url) = settings {
            *lock(&self.url) = url.clone();
        }
    }
}

impl WriteLock for Transaction<'_> {
    fn read(&self, known: &State) -> StateResult<State> {
        let later = self.executor.block_on(tables::read_after(self.client()?, known))?;
        Ok(later.unwrap_or_else(|| known.clone()))
    }

    fn commit(mut self: Box<Self>, state: &State, edits: Option<&[Edit]>) -> StateResult<Revision> {
        let revision = match edits {
            Some(edits) => self.executor.block_on(tables::write(self.client()?, edits))?,
            None => self.executor.block_on(tables::replace(self.client()?, state))?,
        };
        self.is_open = false;
        Ok(revision)
    }
}

impl Transaction<'_> {
    fn client(&self) -> StateResult<&Client> {
        let closed = || StateError::Unreachable("the connection is closed".to_owned());
        Ok(&self.slot.as_ref().ok_or_else(closed)?.client)
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        let rollback = |client| self.executor.block_on(tables::rollback(client));
        if self.is_open && self.client().and_then(rollback).is_err() {
            *self.slot = None;
        }
    }
}
