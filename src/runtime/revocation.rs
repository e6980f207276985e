//! Whether a transfer that is under way still has its right.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::{sleep, timeout};

use super::Runtime;
use crate::auth::{DenyReason, Permit, TransferKind};
use crate::util::time;

/// How often that is looked at, at most.
pub const RECHECK_INTERVAL: Duration = Duration::from_millis(250);
/// And at least, which bounds how long a jump of the clock goes unnoticed.
const MAX_RECHECK_INTERVAL: Duration = Duration::from_secs(10);

impl Runtime {
    /// Whether what `permit` allowed would still be allowed now.
    pub(crate) fn still_allows(&self, permit: &Permit, span: TransferKind) -> Result<(), DenyReason> {
        permit.recheck(&self.0.generation.load().snapshot, span, time::now())
    }

    /// Waits until what `permit` allowed is allowed no longer.
    pub(crate) async fn wait_revoked(&self, permit: &Permit, span: TransferKind) -> DenyReason {
        loop {
            // Made first, so that it hears of any snapshot after the one that is asked.
            let changed = self.0.changed.notified();
            if let Err(reason) = self.still_allows(permit, span) {
                return reason;
            }
            sleep(until_next_tick()).await;
            let after_rest = time::now() + MAX_RECHECK_INTERVAL.as_secs() + 1;
            if permit.caller().is_none_or(|caller| caller.depends_only_on_snapshot())
                && permit.recheck(&self.0.generation.load().snapshot, span, after_rest).is_ok()
            {
                let _ = timeout(MAX_RECHECK_INTERVAL, changed).await;
            }
        }
    }
}

/// All streams share their ticks, so that a thread wakes once for them.
fn until_next_tick() -> Duration {
    let nanos = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().subsec_nanos();
    RECHECK_INTERVAL - Duration::from_nanos((nanos % RECHECK_INTERVAL.subsec_nanos()).into())
}
