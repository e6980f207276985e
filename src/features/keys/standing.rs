//! What about a token should catch an operator's eye.

use maud::{Markup, html};

use super::api::Listed;
use crate::site::{Visit, moment};
use crate::time;

const SOON: u64 = 14 * 86_400;
const LONG_UNUSED: u64 = 30 * 86_400;

#[derive(Clone, Copy, PartialEq)]
pub enum Concern {
    Expiring,
    Expired,
    Unused,
}

impl Concern {
    /// Each with its value in a query, and its name on a page.
    pub const ALL: [(Self, &'static str, &'static str); 3] = [
        (Self::Expiring, "expiring", "Expiring"),
        (Self::Unused, "unused", "Unused"),
        (Self::Expired, "expired", "Expired"),
    ];

    pub fn applies(self, visit: &Visit, (entry, record): Listed<'_>, now: u64) -> bool {
        // The use of a configured token is known only since the start.
        let known_since = record.map_or(visit.gate.started_at(), |record| record.created_at);
        match self {
            Self::Expired => !entry.is_live(now),
            Self::Expiring => entry.is_live(now) && !entry.is_live(now + SOON),
            Self::Unused => {
                entry.is_live(now) && entry.last_used().unwrap_or(known_since) + LONG_UNUSED <= now
            }
        }
    }
}

pub fn expiry(visit: &Visit, listed @ (entry, _): Listed<'_>) -> Markup {
    html! {
        @match entry.expires_at {
            None => span .muted { "never" },
            Some(_) if Concern::Expired.applies(visit, listed, time::now()) => span .tag.bad { "expired" },
            Some(end) if Concern::Expiring.applies(visit, listed, time::now()) => span .tag.warn { (moment(end)) },
            Some(end) => (moment(end)),
        }
    }
}

pub fn last_use(visit: &Visit, listed @ (entry, record): Listed<'_>) -> Markup {
    let is_unused = Concern::Unused.applies(visit, listed, time::now());
    html! {
        span .tag[is_unused] .warn[is_unused] .muted[!is_unused && entry.last_used().is_none()] {
            @match (entry.last_used(), record) {
                (Some(used), _) => (moment(used)),
                (None, Some(_)) => "never",
                (None, None) => "not since start",
            }
        }
    }
}
