//! The time limit on an HTTP/1.1 request's head.
//!
//! hyper starts its one head timeout as soon as the previous reply is out, so 10 s for a head would also close
//! idle connections after 10 s, under the feet of load balancers that keep theirs for 60. This timer stands in
//! for hyper's and counts the 10 s from the head's first byte instead.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use hyper::rt::{Sleep, Timer};

pub const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(75);

/// One for each connection.
#[derive(Clone, Default)]
pub struct HeadTimer {
    head_has_begun: Arc<AtomicBool>,
}

impl HeadTimer {
    pub fn note_bytes(&self) {
        self.head_has_begun.store(true, Ordering::Relaxed);
    }

    pub fn head_has_begun(&self) -> bool {
        self.head_has_begun.load(Ordering::Relaxed)
    }
}

impl Timer for HeadTimer {
    fn sleep(&self, duration: Duration) -> Pin<Box<dyn Sleep>> {
        self.sleep_until(Instant::now() + duration)
    }

    /// For the first request, which gets no idle time.
    fn sleep_until(&self, deadline: Instant) -> Pin<Box<dyn Sleep>> {
        let alarm = Box::pin(tokio::time::sleep_until(deadline.into()));
        Box::pin(HeadDeadline { timer: self.clone(), deadline, is_idle: false, alarm })
    }

    /// For each later one. Only a number changes here; the alarm finds out when it next rings.
    fn reset(&self, sleep: &mut Pin<Box<dyn Sleep>>, head_deadline: Instant) {
        self.head_has_begun.store(false, Ordering::Relaxed);
        if let Some(sleep) = sleep.as_mut().downcast_mut_pin::<HeadDeadline>() {
            let sleep = sleep.get_mut();
            sleep.deadline = head_deadline + (IDLE_TIMEOUT - HEAD_TIMEOUT);
            sleep.is_idle = true;
        }
    }
}

struct HeadDeadline {
    timer: HeadTimer,
    deadline: Instant,
    is_idle: bool,
    /// Never later than `deadline`.
    alarm: Pin<Box<tokio::time::Sleep>>,
}

impl Sleep for HeadDeadline {}

impl Future for HeadDeadline {
    type Output = ();

    /// hyper polls this whenever it finds the head incomplete.
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let this = self.get_mut();
        if this.is_idle && this.timer.head_has_begun() {
            this.is_idle = false;
            this.deadline = Instant::now() + HEAD_TIMEOUT;
            this.alarm.as_mut().reset(this.deadline.into());
        }
        loop {
            ready!(this.alarm.as_mut().poll(context));
            if this.alarm.deadline().into_std() >= this.deadline {
                return Poll::Ready(());
            }
            this.alarm.as_mut().reset(this.deadline.into());
        }
    }
}
