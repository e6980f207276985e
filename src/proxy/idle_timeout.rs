//! The limit on a client's lack of progress. Nothing limits how long a transfer takes while it moves.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Sleep, sleep};

pub const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// Has no timer until there is a wait.
#[derive(Default)]
pub struct IdleTimeout(Option<Pin<Box<Sleep>>>);

impl IdleTimeout {
    /// To be called while waiting. Ready once there has been no progress for too long.
    pub fn poll_expired(&mut self, context: &mut Context<'_>) -> Poll<()> {
        self.0.get_or_insert_with(|| Box::pin(sleep(IDLE_TIMEOUT))).as_mut().poll(context)
    }

    pub fn note_progress(&mut self) {
        self.0 = None;
    }
}
