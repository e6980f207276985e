//! The last hour's traffic, minute by minute, for the dashboard.

use std::collections::VecDeque;

pub const MINUTES: usize = 60;

#[derive(Clone, Copy, Default, Debug, PartialEq)]
pub struct Tally {
    pub allowed: u64,
    pub refused: u64,
}

/// The running totals as each minute began, oldest first. Sampling them costs requests nothing.
pub struct Activity(VecDeque<Tally>);

impl Default for Activity {
    fn default() -> Self {
        Self([Tally::default()].into())
    }
}

impl Activity {
    pub fn begin_minute(&mut self, totals: Tally) {
        if self.0.len() == MINUTES {
            self.0.pop_front();
        }
        self.0.push_back(totals);
    }

    /// Oldest first; the last is the minute under way.
    pub fn by_minute(&self, totals: Tally) -> Vec<Tally> {
        let ends = self.0.iter().skip(1).chain([&totals]);
        let between = |(start, end): (&Tally, &Tally)| Tally {
            allowed: end.allowed.saturating_sub(start.allowed),
            refused: end.refused.saturating_sub(start.refused),
        };
        self.0.iter().zip(ends).map(between).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_hour_of_differences_is_kept() {
        let totals = |minute: u64| Tally { allowed: minute * minute, refused: minute };
        let mut activity = Activity::default();
        (0..100).for_each(|minute| activity.begin_minute(totals(minute)));
        let minutes = activity.by_minute(totals(100));
        assert_eq!((minutes.len(), minutes[59]), (60, Tally { allowed: 199, refused: 1 }));
    }
}
