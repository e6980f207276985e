//! Who uses what, and how near their limits they are, as of one moment.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use maud::{Markup, html};

use super::chart::{grouped, sparkline};
use crate::config::Service;
use crate::credential::TokenId;
use crate::gate::Gate;
use crate::gate::limiter::Reading;
use crate::policy::TokenEntry;
use crate::usage::{Hour, MINUTES, Tally, Usage};

/// From this share of a limit on, it stands out.
const NEAR: f64 = 0.8;

pub struct Survey<'a> {
    gate: &'a Gate,
    tokens: HashMap<TokenId, Arc<Usage>>,
    /// The fullest of each owner, by whether the limits are their own.
    by_owner: HashMap<(u64, bool), Reading>,
    /// The fullest of a service's callers.
    by_service: HashMap<u64, Reading>,
}

pub struct Figures {
    pub hour: Hour,
    pub open: usize,
    pub reading: Reading,
}

impl<'a> Survey<'a> {
    pub fn of(gate: &'a Gate) -> Self {
        let mut readings = gate.limiter().readings();
        readings.sort_by(|(_, one), (_, other)| fullness(one).total_cmp(&fullness(other)));
        Self {
            gate,
            tokens: gate.ledger().tokens(),
            by_owner: readings
                .iter()
                .map(|&(key, reading)| ((key.owner, key.service.is_none()), reading))
                .collect(),
            by_service: readings.iter().filter_map(|&(key, reading)| Some((key.service?, reading))).collect(),
        }
    }

    pub fn token(&self, entry: &TokenEntry) -> Figures {
        let own = entry.bounds.limits.if_any();
        let key = (self.gate.limiter().owner_key(entry, ""), own.is_some());
        let reading = self.by_owner.get(&key).copied().unwrap_or_default();
        self.figures(
            self.tokens.get(&entry.hash.id()),
            Reading { limits: own.unwrap_or(reading.limits), ..reading },
        )
    }

    pub fn service(&self, service: &Service) -> Figures {
        let reading =
            self.by_service.get(&self.gate.limiter().service_key(service)).copied().unwrap_or_default();
        self.figures(
            Some(self.gate.ledger().of_service(service)),
            Reading { limits: service.limits, ..reading },
        )
    }

    /// A key to sort by, which puts the busiest first. `None` for one with nothing to show.
    pub fn rank(&self, entry: &TokenEntry) -> Option<Reverse<u64>> {
        let usage = self.tokens.get(&entry.hash.id())?;
        let requests =
            Tally::of(&self.gate.ledger().last_hour(usage)).requests.max(usage.open.load(Relaxed) as u64);
        (requests > 0).then_some(Reverse(requests))
    }

    fn figures(&self, usage: Option<&Arc<Usage>>, reading: Reading) -> Figures {
        Figures {
            hour: usage.map_or([Tally::default(); MINUTES], |usage| self.gate.ledger().last_hour(usage)),
            open: usage.map_or(0, |usage| usage.open.load(Relaxed)),
            reading,
        }
    }
}

impl Figures {
    pub const COLUMNS: [&'static str; 3] = ["Last hour", "Open", "Limits"];

    pub fn cells(&self) -> Markup {
        html! {
            td .tight { (sparkline(&self.hour)) }
            td .tight data-label="Open" { (self.open_now()) }
            td .tight data-label=[self.reading.limits.are_none().then_some("Limits")] { (self.meters()) }
        }
    }

    pub fn open_now(&self) -> Markup {
        html! { (self.open) @if self.reading.waiting > 0 { " " span .tag.warn { (self.reading.waiting) " waiting" } } }
    }

    pub fn meters(&self) -> Markup {
        let Reading { limits, used, slots, .. } = self.reading;
        html! {
            @if let Some(rate) = limits.rate { (meter(used, rate.count.get(), &rate.to_string())) }
            @if let Some(most) = limits.concurrent { (meter(slots.into(), most.get(), &format!("{most} at once"))) }
            @if limits.are_none() { span .muted { "none" } }
        }
    }
}

fn meter(used: u64, most: u32, limit: &str) -> Markup {
    let used = used.min(most.into());
    html! {
        label .gauge.near[used as f64 >= NEAR * f64::from(most)] { meter value=(used) max=(most) {} (grouped(used)) " of " (limit) }
    }
}

fn fullness(reading: &Reading) -> f64 {
    let of_rate = reading.limits.rate.map_or(0.0, |rate| reading.used as f64 / f64::from(rate.count.get()));
    of_rate
        .max(reading.limits.concurrent.map_or(0.0, |most| f64::from(reading.slots) / f64::from(most.get())))
}
