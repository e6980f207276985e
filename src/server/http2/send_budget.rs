//! What the streams of one connection have handed to h2, and h2 has yet to write.
//!
//! h2 bounds that for each stream, but a client that grants large windows and does not read could fill all of them.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::proxy::IDLE_TIMEOUT;
use crate::util::lock;

pub const SIZE: usize = 256 * 1024;

/// What h2 keeps for each frame besides its data.
const OVERHEAD: usize = 512;

/// Written is not yet read: sockets hold megabytes. Closing allows for a client this slow, for this long at most.
const SLOWEST_BYTES_PER_SECOND: f64 = 32_768.0;
const MAX_CATCH_UP: Duration = Duration::from_secs(120);

pub struct SendBudget {
    /// Fair, so that streams take turns.
    room: Semaphore,
    progress: Mutex<Progress>,
}

struct Progress {
    last_write: Instant,
    read_by: Instant,
    streams: u32,
    has_timed_out: bool,
}

/// Part of a reply. h2 drops it once it is written, which makes room for more.
pub struct Chunk {
    data: Bytes,
    length: usize,
    send_budget: Arc<SendBudget>,
}

impl Default for SendBudget {
    fn default() -> Self {
        let now = Instant::now();
        let progress = Progress { last_write: now, read_by: now, streams: 0, has_timed_out: false };
        Self { room: Semaphore::new(SIZE), progress: Mutex::new(progress) }
    }
}

impl SendBudget {
    /// Waits until there is room for `data`, which must be no more than half of [`SIZE`].
    pub async fn admit(self: &Arc<Self>, data: Bytes) -> Chunk {
        if let Ok(room) = self.room.acquire_many((data.len() + OVERHEAD) as u32).await {
            room.forget();
        }
        Chunk { length: data.len(), data, send_budget: self.clone() }
    }

    /// When a stream that has been waiting to send since then is given up on.
    ///
    /// While the connection moves, it may only be waiting behind the others, so it gets their time too.
    pub fn write_deadline(&self, waiting_since: Instant) -> Instant {
        let progress = lock(&self.progress);
        let own_turn = waiting_since + IDLE_TIMEOUT * progress.streams.max(1);
        own_turn.min(waiting_since.max(progress.last_write) + IDLE_TIMEOUT)
    }

    /// When even a slow client will have read all that there is.
    pub fn read_by(&self) -> Instant {
        let progress = lock(&self.progress);
        let is_empty = self.room.available_permits() == SIZE;
        if is_empty { progress.read_by } else { progress.read_by.max(progress.last_write + IDLE_TIMEOUT) }
    }

    pub fn note_streams(&self, count: usize) {
        lock(&self.progress).streams = count as u32;
    }

    pub fn note_failure(&self, error: &h2::Error) {
        lock(&self.progress).has_timed_out =
            error.get_io().is_some_and(|error| error.kind() == io::ErrorKind::TimedOut);
    }

    /// Whether the connection ended because the client stopped reading.
    pub fn has_timed_out(&self) -> bool {
        lock(&self.progress).has_timed_out
    }
}

impl Buf for Chunk {
    fn remaining(&self) -> usize {
        self.data.remaining()
    }

    fn chunk(&self) -> &[u8] {
        self.data.chunk()
    }

    fn advance(&mut self, count: usize) {
        self.data.advance(count);
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.send_budget.room.add_permits(self.length + OVERHEAD);
        if self.data.is_empty() {
            let (mut progress, now) = (lock(&self.send_budget.progress), Instant::now());
            let reading = Duration::from_secs_f64(self.length as f64 / SLOWEST_BYTES_PER_SECOND);
            progress.read_by = (progress.read_by.max(now) + reading).min(now + MAX_CATCH_UP);
            progress.last_write = now;
        }
    }
}
