//! The latest events, for the dashboard. Repeats are folded into one.

use std::collections::VecDeque;
use std::net::IpAddr;

const MAX_EVENTS: usize = 25;
/// Of one kind and from one address, so that a scan pushes out nothing else.
const MAX_SIMILAR: usize = 5;

#[derive(Clone)]
pub struct Event {
    pub at: u64,
    pub event: &'static str,
    pub who: Option<String>,
    pub address: Option<IpAddr>,
    /// Of the latest of `count`.
    pub what: String,
    pub count: u64,
}

/// Newest first.
#[derive(Default)]
pub struct RecentEvents(pub VecDeque<Event>);

impl RecentEvents {
    pub fn add(&mut self, mut new: Event) {
        let alike: Vec<usize> = (0..self.0.len())
            .filter(|&index| (self.0[index].event, self.0[index].address) == (new.event, new.address))
            .collect();
        let repeated = alike
            .iter()
            .find(|&&index| self.0[index].who == new.who && self.0[index].dedup_key() == new.dedup_key());
        if let Some(earlier) = repeated.and_then(|&index| self.0.remove(index)) {
            new.count += earlier.count;
        } else if let Some(&oldest) = alike.get(MAX_SIMILAR - 1) {
            self.0.remove(oldest);
        }
        self.0.truncate(MAX_EVENTS - 1);
        self.0.push_front(new);
    }
}

impl Event {
    /// What went wrong with a request, without its path and without figures such as the time to wait.
    fn dedup_key(&self) -> String {
        match (self.event, self.what.split_once(": ")) {
            ("refused" | "upstream_failed" | "sign_in_throttled", Some((_, why))) => {
                why.replace(char::is_numeric, "")
            }
            ("refusals_summarised", _) => self.what.replace(char::is_numeric, ""),
            _ => self.what.clone(),
        }
    }
}
