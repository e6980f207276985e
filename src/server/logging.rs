//! Logs, to standard error.

use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::LevelFilter;

/// When the reader of the log stalls, this many lines wait and later ones are dropped. Requests never wait.
const MOST_WAITING_LINES: usize = 8192;

#[derive(Clone, Copy, Default)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// Dropping the guard writes out what is still waiting.
pub fn start(format: LogFormat) -> WorkerGuard {
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(MOST_WAITING_LINES).finish(std::io::stderr());
    let builder = tracing_subscriber::fmt().with_writer(writer).with_max_level(LevelFilter::INFO);
    match format {
        LogFormat::Text => builder.init(),
        LogFormat::Json => builder.json().flatten_event(true).init(),
    }
    guard
}
