//! Rechecks a request in progress against the current snapshot, so that revoking a credential ends its streams.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::{sleep, timeout};

use super::Runtime;
use crate::auth::{DenyReason, Permit, TransferKind};
use crate::util::time;

/// The shortest time between two rechecks of a stream.
pub const RECHECK_INTERVAL: Duration = Duration::from_millis(250);
/// The longest time between two rechecks. It bounds how long a clock jump goes unnoticed.
const MAX_RECHECK_INTERVAL: Duration = Duration::from_secs(10);

impl Runtime {
    /// Whether what `permit` allowed would still be allowed now.
    pub(crate) fn still_allows(&self, permit: &Permit, kind: TransferKind) -> Result<(), DenyReason> {
        permit.recheck(&self.generation.load().snapshot, kind, time::now())
    }

    /// Waits until `permit` is no longer valid, and returns the reason.
    pub(crate) async fn wait_revoked(&self, permit: &Permit, kind: TransferKind) -> DenyReason {
        loop {
            // Created before the check, so that no snapshot published after the check is missed.
            let changed = self.changed.notified();
            if let Err(reason) = self.still_allows(permit, kind) {
                return reason;
            }
            sleep(until_next_tick()).await;
            // If only a new snapshot can revoke the permit in the next interval, wait for one instead of polling.
            let next_check = time::now() + MAX_RECHECK_INTERVAL.as_secs() + 1;
            if permit.caller().is_none_or(|caller| caller.depends_only_on_snapshot())
                && permit.recheck(&self.generation.load().snapshot, kind, next_check).is_ok()
            {
                let _ = timeout(MAX_RECHECK_INTERVAL, changed).await;
            }
        }
    }
}

/// Ticks are aligned to the wall clock, so that a thread wakes once for all of its streams.
fn until_next_tick() -> Duration {
    let nanos = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().subsec_nanos();
    RECHECK_INTERVAL - Duration::from_nanos((nanos % RECHECK_INTERVAL.subsec_nanos()).into())
}
