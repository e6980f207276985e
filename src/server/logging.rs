//! Logs, to standard error. A thread of their own writes them, so that requests never wait.

use std::io::{self, Write};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;
use std::{mem, thread};

use tracing::level_filters::LevelFilter;

use crate::util::lock;

/// When the reader of the log stalls, this much waits and later lines are dropped.
const MAX_QUEUED_BYTES: usize = 4 * 1024 * 1024;
/// A lone line leaves at once. Those that follow it within this time leave together.
const PAUSE_BETWEEN_WRITES: Duration = Duration::from_millis(10);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static QUEUE: Mutex<Queue> = Mutex::new(Queue { lines: Vec::new(), dropped: 0, is_being_written: false });
static NEWS: Condvar = Condvar::new();

#[derive(Clone, Copy, Default)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

struct Queue {
    lines: Vec<u8>,
    dropped: u64,
    is_being_written: bool,
}

/// Each write is one whole line.
struct Enqueue;

/// Dropping it writes out what is still waiting.
pub struct Log;

pub fn start(format: LogFormat) -> io::Result<Log> {
    thread::Builder::new().name("tokengate-log".to_owned()).spawn(write_out)?;
    let builder = tracing_subscriber::fmt().with_writer(|| Enqueue).with_max_level(LevelFilter::INFO);
    match format {
        LogFormat::Text => builder.init(),
        LogFormat::Json => builder.json().flatten_event(true).init(),
    }
    Ok(Log)
}

fn write_out() {
    loop {
        let mut queue = NEWS
            .wait_while(lock(&QUEUE), |queue| !queue.is_being_written)
            .unwrap_or_else(PoisonError::into_inner);
        let (lines, dropped) = (mem::take(&mut queue.lines), mem::take(&mut queue.dropped));
        queue.is_being_written = !lines.is_empty();
        drop(queue);
        if lines.is_empty() {
            NEWS.notify_all();
            continue;
        }
        // There is nowhere to say that this failed.
        let _ = io::stderr().write_all(&lines);
        drop(lines);
        if dropped > 0 {
            tracing::warn!("{dropped} lines of this log were dropped, as its reader did not keep up");
        }
        thread::sleep(PAUSE_BETWEEN_WRITES);
    }
}

impl Write for Enqueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = lock(&QUEUE);
        if queue.lines.len() < MAX_QUEUED_BYTES {
            queue.lines.extend_from_slice(line);
        } else {
            queue.dropped += 1;
        }
        if !mem::replace(&mut queue.is_being_written, true) {
            NEWS.notify_all();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        drop(NEWS.wait_timeout_while(lock(&QUEUE), FLUSH_TIMEOUT, |queue| queue.is_being_written));
    }
}
