//! Non-blocking logging to standard error: a dedicated thread writes, so requests never wait for the log.
//!
//! tracing-appender is not used: it bounds its queue in lines instead of bytes, and does not log dropped lines.

use std::io::{self, Write};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;
use std::{mem, thread};

use tracing::level_filters::LevelFilter;

use crate::util::lock;

/// If standard error blocks, this many bytes are queued and further lines are dropped.
const MAX_QUEUED_BYTES: usize = 4 * 1024 * 1024;
/// A single line is written at once. Lines that follow within this interval are written as one batch.
const BATCH_INTERVAL: Duration = Duration::from_millis(10);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static QUEUE: Mutex<LogQueue> = Mutex::new(LogQueue { lines: Vec::new(), dropped: 0, is_writer_busy: false });
static QUEUE_CHANGED: Condvar = Condvar::new();

/// The format of log lines.
#[derive(Clone, Copy, Default)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

struct LogQueue {
    lines: Vec<u8>,
    dropped: u64,
    is_writer_busy: bool,
}

/// Appends to [`QUEUE`]. tracing-subscriber writes one complete line per call.
struct QueueWriter;

/// Flushes the queue when dropped, waiting at most [`FLUSH_TIMEOUT`].
pub struct LogGuard;

pub fn start(format: LogFormat) -> io::Result<LogGuard> {
    thread::Builder::new().name("tokengate-log".to_owned()).spawn(run_writer)?;
    let builder = tracing_subscriber::fmt().with_writer(|| QueueWriter).with_max_level(LevelFilter::INFO);
    match format {
        LogFormat::Text => builder.init(),
        LogFormat::Json => builder.json().flatten_event(true).init(),
    }
    Ok(LogGuard)
}

fn run_writer() {
    loop {
        let woken = QUEUE_CHANGED.wait_while(lock(&QUEUE), |queue| !queue.is_writer_busy);
        let mut queue = woken.unwrap_or_else(PoisonError::into_inner);
        let (lines, dropped) = (mem::take(&mut queue.lines), mem::take(&mut queue.dropped));
        queue.is_writer_busy = !lines.is_empty();
        drop(queue);
        if lines.is_empty() {
            QUEUE_CHANGED.notify_all();
            continue;
        }
        // A failure to write the log cannot be reported anywhere.
        let _ = io::stderr().write_all(&lines);
        drop(lines);
        if dropped > 0 {
            tracing::warn!("{dropped} lines of this log were dropped, as its reader did not keep up");
        }
        thread::sleep(BATCH_INTERVAL);
    }
}

impl Write for QueueWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = lock(&QUEUE);
        if queue.lines.len() < MAX_QUEUED_BYTES {
            queue.lines.extend_from_slice(line);
        } else {
            queue.dropped += 1;
        }
        if !mem::replace(&mut queue.is_writer_busy, true) {
            QUEUE_CHANGED.notify_all();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for LogGuard {
    fn drop(&mut self) {
        drop(QUEUE_CHANGED.wait_timeout_while(lock(&QUEUE), FLUSH_TIMEOUT, |queue| queue.is_writer_busy));
    }
}
