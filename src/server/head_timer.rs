//! The time limits on waiting for an HTTP/1.1 request.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep, sleep_until};

use super::closing::FIRST_REQUEST_GRACE;

/// The one limit on duration: a head is small, and nobody is known to have a right to the wait until it has come.
pub const HEAD_TIMEOUT: Duration = Duration::from_secs(10);

/// Longer than the 60 s for which load balancers keep their connections.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(75);

pub struct HeadTimer {
    deadline: Instant,
    is_idle: bool,
    /// Never later than `deadline`.
    alarm: Pin<Box<Sleep>>,
}

impl HeadTimer {
    /// The first request gets no idle time.
    pub fn start() -> Self {
        let deadline = Instant::now() + HEAD_TIMEOUT;
        Self { deadline, is_idle: false, alarm: Box::pin(sleep_until(deadline)) }
    }

    /// Only a number changes here; the alarm finds out when it next rings.
    pub fn begin_idle(&mut self) {
        (self.deadline, self.is_idle) = (Instant::now() + IDLE_TIMEOUT, true);
    }

    pub fn poll_expired(
        &mut self,
        context: &mut Context<'_>,
        head_has_begun: bool,
        is_draining: bool,
    ) -> Poll<()> {
        if self.is_idle && head_has_begun {
            self.is_idle = false;
            self.set(Instant::now() + HEAD_TIMEOUT);
        }
        match is_draining {
            true if self.is_idle => return Poll::Ready(()),
            true => self.set(self.deadline.min(Instant::now() + FIRST_REQUEST_GRACE)),
            false => {}
        }
        loop {
            // An endless run of blank lines would use up the task's turn, and the alarm would never be heard.
            ready!(Pin::new(&mut unconstrained(self.alarm.as_mut())).poll(context));
            if self.alarm.deadline() >= self.deadline {
                return Poll::Ready(());
            }
            self.alarm.as_mut().reset(self.deadline);
        }
    }

    fn set(&mut self, deadline: Instant) {
        self.deadline = deadline;
        if self.alarm.deadline() != deadline {
            self.alarm.as_mut().reset(deadline);
        }
    }
}
