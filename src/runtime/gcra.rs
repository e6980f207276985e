//! What one caller has used of their rate. Times are nanoseconds since the start.

use crate::policy::Rate;

/// Each request puts `clear_at` off by its share of the period, and may if that is then within one period.
#[derive(Default)]
pub struct Gcra {
    rate: Option<Rate>,
    tat: u64,
}

impl Gcra {
    /// The number of requests that count stays as it is, up to the new burst.
    pub fn set_rate(&mut self, rate: Option<Rate>, now: u64) {
        if rate != self.rate {
            let used = self.used(now);
            self.tat = now + rate.map_or(0, |rate| used.min(rate.count.get().into()) * rate.nanos_each());
            self.rate = rate;
        }
    }

    pub fn used(&self, now: u64) -> u64 {
        self.rate.map_or(0, |rate| self.tat.saturating_sub(now).div_ceil(rate.nanos_each()))
    }

    /// Fails with the seconds until there is room for a request.
    pub fn check(&self, now: u64) -> Result<(), u64> {
        let Some(rate) = self.rate else { return Ok(()) };
        match self.tat.saturating_sub(now + u64::from(rate.count.get() - 1) * rate.nanos_each()) {
            0 => Ok(()),
            wait => Err(wait.div_ceil(1_000_000_000)),
        }
    }

    pub fn charge(&mut self, now: u64) {
        self.tat = self.tat.max(now) + self.rate.map_or(0, Rate::nanos_each);
    }

    pub fn refund(&mut self) {
        self.tat = self.tat.saturating_sub(self.rate.map_or(0, Rate::nanos_each));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;

    fn admitted(gcra: &mut Gcra, rate: &str, now: u64) -> usize {
        gcra.set_rate(Rate::parse(rate).ok(), now);
        std::iter::from_fn(|| gcra.check(now).ok().map(|()| gcra.charge(now))).count()
    }

    #[test]
    fn the_burst_is_the_count_and_it_comes_back_evenly() {
        let gcra = &mut Gcra::default();
        assert_eq!(admitted(gcra, "7/m", 0), 7);
        assert_eq!(gcra.check(0), Err(9));
        assert_eq!(admitted(gcra, "7/m", 8 * SECOND), 0);
        assert_eq!(admitted(gcra, "7/m", 9 * SECOND), 1);
        assert_eq!(admitted(gcra, "7/m", 1000 * SECOND), 7);
    }

    #[test]
    fn another_rate_keeps_the_count() {
        let gcra = &mut Gcra::default();
        assert_eq!(admitted(gcra, "10/d", 0), 10);
        assert_eq!(admitted(gcra, "25/s", 0), 15);
        assert_eq!(admitted(gcra, "3/h", 0), 0);
        assert_eq!(gcra.check(0), Err(1200));
    }
}
