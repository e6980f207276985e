//! The idle timeout for clients. A transfer that makes progress has no time limit.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Sleep, sleep};

/// How long a client may make no progress.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// An idle timer that is allocated only when there is a wait.
#[derive(Default)]
pub struct IdleTimeout(Option<Pin<Box<Sleep>>>);

impl IdleTimeout {
    /// Call this while waiting. Ready once there has been no progress for [`IDLE_TIMEOUT`].
    pub fn poll_expired(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.0.get_or_insert_with(|| Box::pin(sleep(IDLE_TIMEOUT))).as_mut().poll(cx)
    }

    pub fn note_progress(&mut self) {
        self.0 = None;
    }
}
