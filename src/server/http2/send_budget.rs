//! Limits the response data that one connection has queued in h2 but not yet written.
//!
//! h2 has only a per-stream limit. A client that grants large flow control windows and never reads could fill the
//! buffer of every stream.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::proxy::IDLE_TIMEOUT;
use crate::util::lock;

/// In bytes, per connection.
pub const CAPACITY: usize = 256 * 1024;

/// The memory that h2 uses for each queued frame, besides its data.
const FRAME_OVERHEAD: usize = 512;

/// Socket buffers hold megabytes, so written data may be unread. Closing waits for a client that reads at this
/// rate, for at most [`MAX_DRAIN_TIME`].
const MIN_READ_BYTES_PER_SECOND: f64 = 32_768.0;
const MAX_DRAIN_TIME: Duration = Duration::from_secs(120);

/// The send buffer accounting and write progress of one connection.
pub struct SendBudget {
    /// One permit per byte. The semaphore is FIFO, so no stream starves.
    permits: Semaphore,
    progress: Mutex<WriteProgress>,
}

struct WriteProgress {
    last_write: Instant,
    /// When a slow client will have read the data written so far.
    drained_at: Instant,
    streams: u32,
    has_timed_out: bool,
}

/// Response data that counts against the budget until h2 has written and dropped it.
pub struct Chunk {
    data: Bytes,
    length: usize,
    send_budget: Arc<SendBudget>,
}

impl Default for SendBudget {
    fn default() -> Self {
        let now = Instant::now();
        let progress = WriteProgress { last_write: now, drained_at: now, streams: 0, has_timed_out: false };
        Self { permits: Semaphore::new(CAPACITY), progress: Mutex::new(progress) }
    }
}

impl SendBudget {
    /// Waits until the budget can hold `data`, which must be at most half of [`CAPACITY`].
    pub async fn reserve(self: &Arc<Self>, data: Bytes) -> Chunk {
        if let Ok(permits) = self.permits.acquire_many((data.len() + FRAME_OVERHEAD) as u32).await {
            permits.forget();
        }
        Chunk { length: data.len(), data, send_budget: self.clone() }
    }

    /// The write deadline of a stream that has been blocked since `waiting_since`.
    ///
    /// While the connection makes progress, the stream may only be queued behind other streams, so the timeout
    /// scales with the number of streams.
    pub fn write_deadline(&self, waiting_since: Instant) -> Instant {
        let progress = lock(&self.progress);
        let fair_share = waiting_since + IDLE_TIMEOUT * progress.streams.max(1);
        fair_share.min(waiting_since.max(progress.last_write) + IDLE_TIMEOUT)
    }

    /// The time by which even a slow client will have read everything sent so far.
    pub fn drain_deadline(&self) -> Instant {
        let progress = lock(&self.progress);
        let is_empty = self.permits.available_permits() == CAPACITY;
        let WriteProgress { drained_at, last_write, .. } = *progress;
        if is_empty { drained_at } else { drained_at.max(last_write + IDLE_TIMEOUT) }
    }

    pub fn set_stream_count(&self, count: usize) {
        lock(&self.progress).streams = count as u32;
    }

    pub fn record_error(&self, error: &h2::Error) {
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
        self.send_budget.permits.add_permits(self.length + FRAME_OVERHEAD);
        if self.data.is_empty() {
            let (mut progress, now) = (lock(&self.send_budget.progress), Instant::now());
            let read_time = Duration::from_secs_f64(self.length as f64 / MIN_READ_BYTES_PER_SECOND);
            progress.drained_at = (progress.drained_at.max(now) + read_time).min(now + MAX_DRAIN_TIME);
            progress.last_write = now;
        }
    }
}
