//! Who uses what, and how near their limits they are, as of one moment.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use maud::{Markup, html};

use super::chart::sparkline;
use super::format_thousands;
use crate::config::Service;
use crate::policy::TokenEntry;
use crate::runtime::{Counts, HourlySeries, LimitStatus, MINUTES, Runtime, ServiceState, Usage};

/// From this share of a limit on, it stands out.
const NEAR: f64 = 0.8;

pub struct UsageReport<'a> {
    runtime: &'a Runtime,

    /// The fullest of each owner, by whether the limits are their own.
    by_owner: HashMap<(u64, bool), LimitStatus>,
    /// The fullest of a service's callers.
    by_service: HashMap<u64, LimitStatus>,
}

pub struct UsageRow {
    pub hour: HourlySeries,
    pub open: usize,
    pub status: LimitStatus,
}

impl<'a> UsageReport<'a> {
    pub fn of(runtime: &'a Runtime) -> Self {
        let mut statuses = runtime.limiter().statuses();
        statuses.sort_by(|(_, one), (_, other)| fullness(one).total_cmp(&fullness(other)));
        Self {
            runtime,

            by_owner: statuses
                .iter()
                .map(|&(key, status)| ((key.owner, key.service.is_none()), status))
                .collect(),
            by_service: statuses.iter().filter_map(|&(key, status)| Some((key.service?, status))).collect(),
        }
    }

    pub fn token(&self, entry: &TokenEntry) -> UsageRow {
        let own = entry.permissions.limits.if_any();
        let key = (self.runtime.limiter().owner_key(entry, None), own.is_some());
        let status = self.by_owner.get(&key).copied().unwrap_or_default();
        self.figures(
            self.runtime.usage().find_token(entry.hash.id()).as_ref(),
            LimitStatus { limits: own.unwrap_or(status.limits), ..status },
        )
    }

    pub fn service(&self, service: &Service, state: &ServiceState) -> UsageRow {
        let status =
            self.by_service.get(&self.runtime.limiter().service_key(service)).copied().unwrap_or_default();
        self.figures(Some(&state.usage), LimitStatus { limits: service.limits, ..status })
    }

    /// A key to sort by, which puts the busiest first. `None` for one with nothing to show.
    pub fn rank(&self, entry: &TokenEntry) -> Option<Reverse<u64>> {
        let usage = self.runtime.usage().find_token(entry.hash.id())?;
        let requests =
            Counts::of(&self.runtime.usage().last_hour(&usage)).requests.max(usage.open.load(Relaxed) as u64);
        (requests > 0).then_some(Reverse(requests))
    }

    fn figures(&self, usage: Option<&Arc<Usage>>, status: LimitStatus) -> UsageRow {
        UsageRow {
            hour: usage.map_or([Counts::default(); MINUTES], |usage| self.runtime.usage().last_hour(usage)),
            open: usage.map_or(0, |usage| usage.open.load(Relaxed)),
            status,
        }
    }
}

impl UsageRow {
    pub const COLUMNS: [&'static str; 3] = ["Last hour", "Open", "Limits"];

    pub fn cells(&self) -> Markup {
        html! {
            td .tight { (sparkline(&self.hour)) }
            td .tight data-label="Open" { (self.open_now()) }
            td .tight data-label=[self.status.limits.are_none().then_some("Limits")] { (self.meters()) }
        }
    }

    pub fn open_now(&self) -> Markup {
        html! { (self.open) @if self.status.waiting > 0 { " " span .tag.warn { (self.status.waiting) " waiting" } } }
    }

    pub fn meters(&self) -> Markup {
        let LimitStatus { limits, used, slots, .. } = self.status;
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
        label .gauge.near[used as f64 >= NEAR * f64::from(most)] { meter value=(used) max=(most) {} (format_thousands(used)) " of " (limit) }
    }
}

fn fullness(status: &LimitStatus) -> f64 {
    let of_rate = status.limits.rate.map_or(0.0, |rate| status.used as f64 / f64::from(rate.count.get()));
    of_rate.max(status.limits.concurrent.map_or(0.0, |most| f64::from(status.slots) / f64::from(most.get())))
}
