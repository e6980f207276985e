//! The state in PostgreSQL: a row for each record, and a log of the latest changes, which replicas follow.
//!
//! One connection reads and one writes, so that a writer who waits for the lock holds up no revocation.

mod connection;
mod tables;
mod tls;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio_postgres::Client;

use self::connection::{Driver, PgConnection};
use super::in_memory::Revision;
use super::record::Edit;
use super::{State, StateError};
use crate::config::DatabaseUrl;
use crate::util::lock;

/// A notification only makes a replica look sooner, since a pooler may lose it.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(500);

pub struct Database {
    url: Mutex<Arc<DatabaseUrl>>,
    reader: Mutex<Option<PgConnection>>,
    writer: Mutex<Option<PgConnection>>,
    /// While reading fails, changes are refused at once, and do not pile up.
    is_down: AtomicBool,
    news: (SyncSender<()>, Mutex<Receiver<()>>),
    driver: Driver,
}

/// It holds the lock that all writers take.
pub struct Transaction<'a> {
    driver: &'a Driver,
    slot: MutexGuard<'a, Option<PgConnection>>,
    is_open: bool,
}

impl Database {
    pub fn new(url: Arc<DatabaseUrl>) -> std::io::Result<Self> {
        let ((wake, woken), (reader, writer, is_down)) = (mpsc::sync_channel(1), Default::default());
        Ok(Self {
            url: Mutex::new(url),
            reader,
            writer,
            is_down,
            news: (wake, Mutex::new(woken)),
            driver: Driver::start()?,
        })
    }

    /// As when its password is rotated.
    pub fn move_to(&self, url: &Arc<DatabaseUrl>) {
        *lock(&self.url) = url.clone();
    }

    pub fn wait_for_notification(&self) {
        let _ = lock(&self.news.1).recv_timeout(if self.is_down.load(Relaxed) {
            PAUSE_AFTER_FAILURE
        } else {
            POLL_INTERVAL
        });
    }

    pub fn read_after(&self, known: &State) -> Result<Option<State>, StateError> {
        let read = self.with_link(&mut lock(&self.reader), Some(&self.news.0), |client| {
            self.driver.run(tables::read_after(client, known))
        });
        self.is_down.store(read.as_ref().is_err_and(|error| !matches!(error, StateError::Missing)), Relaxed);
        read
    }

    pub fn begin(&self) -> Result<Transaction<'_>, StateError> {
        let mut transaction = Transaction { driver: &self.driver, slot: lock(&self.writer), is_open: true };
        if self.is_down.load(Relaxed) {
            *transaction.slot = None;
            return Err(StateError::Unreachable("it cannot be read".to_owned()));
        }
        self.with_link(&mut transaction.slot, None, |client| self.driver.run(tables::begin(client)))?;
        Ok(transaction)
    }

    /// A connection that has lain idle may be dead, so `work` gets a second try on a new one.
    fn with_link<T>(
        &self,
        slot: &mut Option<PgConnection>,
        news: Option<&SyncSender<()>>,
        work: impl Fn(&Client) -> Result<T, StateError>,
    ) -> Result<T, StateError> {
        let url = lock(&self.url).clone();
        let mut old = slot.take().filter(|link| link.url == url);
        loop {
            let is_last_try = old.is_none();
            let link = old.take().map_or_else(|| self.driver.run(PgConnection::open(&url, news)), Ok)?;
            match work(&link.client) {
                Err(StateError::Unreachable(_)) if !is_last_try => {}
                Err(error @ StateError::Unreachable(_)) => return Err(error),
                result => {
                    *slot = Some(link);
                    return result;
                }
            }
        }
    }
}

impl Transaction<'_> {
    pub fn with_tables(self) -> Result<Self, StateError> {
        self.driver.run(tables::create(self.client()?))?;
        Ok(self)
    }

    pub fn read_after(&self, known: &State) -> Result<Option<State>, StateError> {
        self.driver.run(tables::read_after(self.client()?, known))
    }

    pub(in crate::state) fn write(mut self, edits: &[Edit]) -> Result<Revision, StateError> {
        self.driver.run(tables::write(self.client()?, edits)).inspect(|_| self.is_open = false)
    }

    pub(in crate::state) fn replace(mut self, state: &State) -> Result<Revision, StateError> {
        self.driver.run(tables::replace(self.client()?, state)).inspect(|_| self.is_open = false)
    }

    fn client(&self) -> Result<&Client, StateError> {
        self.slot
            .as_ref()
            .map(|link| &link.client)
            .ok_or(StateError::Unreachable("the connection is closed".to_owned()))
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if self.is_open
            && self.client().and_then(|client| self.driver.run(tables::roll_back(client))).is_err()
        {
            *self.slot = None;
        }
    }
}
