//! Whether a transfer that is under way still has its right.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::{sleep, timeout};

use super::Gate;
use crate::decision::{Permit, Refusal, Span};
use crate::time;

/// How often that is looked at, at most.
pub const RECHECK_INTERVAL: Duration = Duration::from_millis(250);
/// And at least, which bounds how long a jump of the clock goes unnoticed.
const LONGEST_REST: Duration = Duration::from_secs(10);

impl Gate {
    /// Whether what `permit` allowed would still be allowed now.
    pub(crate) fn still_allows(&self, permit: &Permit, span: Span) -> Result<(), Refusal> {
        permit.recheck(&self.0.snapshot.load(), span, time::now())
    }

    /// Waits until what `permit` allowed is allowed no longer.
    pub(crate) async fn lapse_of(&self, permit: &Permit, span: Span) -> Refusal {
        loop {
            // Made first, so that it hears of any snapshot after the one that is asked.
            let changed = self.0.changed.notified();
            if let Err(refusal) = self.still_allows(permit, span) {
                return refusal;
            }
            sleep(until_next_tick()).await;
            let after_rest = time::now() + LONGEST_REST.as_secs() + 1;
            if permit.caller().is_none_or(|caller| caller.follows_snapshot_alone())
                && permit.recheck(&self.0.snapshot.load(), span, after_rest).is_ok()
            {
                let _ = timeout(LONGEST_REST, changed).await;
            }
        }
    }
}

/// All streams share their ticks, so that a thread wakes once for them.
fn until_next_tick() -> Duration {
    let nanos = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().subsec_nanos();
    RECHECK_INTERVAL - Duration::from_nanos((nanos % RECHECK_INTERVAL.subsec_nanos()).into())
}
