//! The metrics in Prometheus's form.

use std::cmp::Reverse;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::metrics::{BUCKET_MICROS, DECISIONS, Metrics, OUTCOMES, read};
use super::{Counts, Runtime, ServiceState, Usage};
use crate::policy::TokenEntry;

pub const CONTENT_TYPE: &str = prometheus_text::CONTENT_TYPE;

const MAX_TOKEN_SERIES: usize = 1000;

pub fn render(runtime: &Runtime) -> Result<String, fmt::Error> {
    let mut registry = Registry::default();
    registry.register_collector(Box::new(Scrape(runtime.clone())));
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry)?;
    Ok(text)
}

struct Scrape(Runtime);

impl fmt::Debug for Scrape {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Scrape")
    }
}

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        encode_counters(&mut encoder, self.0.metrics())?;
        encode_durations(&mut encoder, self.0.metrics())?;
        encode_state(&mut encoder, &self.0)?;
        encode_token_usage(&mut encoder, &self.0)?;
        encode_services(&mut encoder, &self.0)?;
        encode_certificates(&mut encoder, &self.0)
    }
}

fn encode_counters(encoder: &mut DescriptorEncoder<'_>, metrics: &Metrics) -> fmt::Result {
    let mut family = |name: &str, help: &str, label: &str, values: &[&str], counters: &[AtomicU64]| {
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
        values.iter().zip(counters).try_for_each(|(value, counter)| {
            family
                .encode_family(&[(label, *value)])?
                .encode_counter::<NoLabelSet, _, u64>(&read(counter), None)
        })
    };
    family("tokengate_requests", "Requests judged.", "decision", &DECISIONS, &metrics.decisions)?;
    family("tokengate_sign_ins", "Attempts to sign in.", "result", &OUTCOMES, &metrics.sign_ins)?;
    family("tokengate_reloads", "Reloads of the config.", "result", &OUTCOMES, &metrics.reloads)?;
    let help = "Requests the upstream did not answer in full.";
    encoder
        .encode_descriptor("tokengate_upstream_errors", help, None, MetricType::Counter)?
        .encode_counter::<NoLabelSet, _, u64>(&read(&metrics.upstream_errors), None)
}

fn encode_durations(encoder: &mut DescriptorEncoder<'_>, metrics: &Metrics) -> fmt::Result {
    let seconds = |micros: u64| if micros == u64::MAX { f64::MAX } else { micros as f64 / 1e6 };
    let buckets: Vec<(f64, u64)> =
        BUCKET_MICROS.into_iter().map(seconds).zip(metrics.duration_buckets.iter().map(read)).collect();
    let count = buckets.iter().map(|(_, count)| count).sum();
    let help = "Time from a request's head to its reply's head.";
    encoder
        .encode_descriptor("tokengate_request_duration_seconds", help, None, MetricType::Histogram)?
        .encode_histogram::<NoLabelSet>(seconds(read(&metrics.duration_micros)), count, &buckets, None)
}

fn encode_state(encoder: &mut DescriptorEncoder<'_>, runtime: &Runtime) -> fmt::Result {
    let (snapshot, last_reload) = (runtime.snapshot(), runtime.last_reload());
    let (is_current, is_readable) = (last_reload.error.is_none(), snapshot.state_error.is_none());
    for (name, help, value) in [
        ("tokengate_tokens", "Tokens in force, expired ones included.", snapshot.token_count() as u64),
        ("tokengate_open_mode", "1 if every request passes.", snapshot.open.into()),
        ("tokengate_last_reload_successful", "0 if the last reload was refused.", is_current.into()),
        ("tokengate_state_readable", "0 if the state file or database cannot be read.", is_readable.into()),
        ("tokengate_last_reload_timestamp_seconds", "When the config was last read.", last_reload.at),
    ] {
        encoder.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&value)?;
    }

    // When there are too many, those that expire next matter most.
    let now = crate::util::time::now();
    let mut tokens: Vec<&TokenEntry> = snapshot.tokens().map(|entry| &**entry).collect();
    tokens.sort_by_key(|entry| entry.expires_at.filter(|&expiry| expiry > now).unwrap_or(u64::MAX));
    tokens.truncate(MAX_TOKEN_SERIES);
    let mut per_token = |name: &str, help: &str, value: &dyn Fn(&TokenEntry) -> Option<u64>| {
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
        tokens.iter().filter_map(|entry| Some((entry, value(entry)?))).try_for_each(|(entry, value)| {
            let id = entry.hash.id().to_string();
            family.encode_family(&[("id", id.as_str()), ("label", &*entry.label)])?.encode_gauge(&value)
        })
    };
    per_token("tokengate_token_expiry_timestamp_seconds", "When a token expires.", &|entry| {
        entry.expires_at
    })?;
    let help = "When a token was last used.";
    per_token("tokengate_token_last_used_timestamp_seconds", help, &|entry| {
        runtime.usage().last_used_anywhere(&snapshot, entry.hash.id())
    })
}

/// When there are too many, the busiest matter most. The others are there at 0, so that a first request shows.
fn encode_token_usage(encoder: &mut DescriptorEncoder<'_>, runtime: &Runtime) -> fmt::Result {
    let (snapshot, unused) = (runtime.snapshot(), Arc::new(Usage::default()));
    let usage_of =
        |entry: &TokenEntry| runtime.usage().find_token(entry.hash.id()).unwrap_or_else(|| unused.clone());
    let mut tokens: Vec<&TokenEntry> = snapshot.tokens().map(|entry| &**entry).collect();
    tokens.sort_by_cached_key(|entry| Reverse(usage_of(entry).requests.load(Relaxed)));
    tokens.truncate(MAX_TOKEN_SERIES);
    let labels: Vec<[(&str, String); 2]> = tokens
        .iter()
        .map(|entry| [("id", entry.hash.id().to_string()), ("label", entry.label.to_string())])
        .collect();

    let mut counter = |name: &str, help: &str, value: fn(Counts) -> u64| {
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
        tokens.iter().zip(&labels).try_for_each(|(entry, labels)| {
            family
                .encode_family(labels)?
                .encode_counter::<NoLabelSet, _, u64>(&value(usage_of(entry).totals()), None)
        })
    };
    counter("tokengate_token_requests", "A token's requests for services.", |counts| counts.requests)?;
    counter("tokengate_token_refusals", "Those that the gate refused.", |counts| counts.denials)?;
    counter("tokengate_token_errors", "Those that got a 5xx, or were cut off.", |counts| counts.errors)?;
    let mut family = encoder.encode_descriptor(
        "tokengate_token_open_requests",
        "Those under way.",
        None,
        MetricType::Gauge,
    )?;
    tokens.iter().zip(&labels).try_for_each(|(entry, labels)| {
        family.encode_family(labels)?.encode_gauge(&(usage_of(entry).open.load(Relaxed) as u64))
    })
}

fn encode_services(encoder: &mut DescriptorEncoder<'_>, runtime: &Runtime) -> fmt::Result {
    let (generation, statuses) = (runtime.generation(), runtime.limiter().statuses());
    let help = "Requests for a service, by the status of the reply.";
    let mut family =
        encoder.encode_descriptor("tokengate_service_requests", help, None, MetricType::Counter)?;
    for (service, state) in generation.services() {
        for (status, count) in state.usage.statuses() {
            let code = status.to_string();
            family
                .encode_family(&[("service", &*service.name), ("code", &code)])?
                .encode_counter::<NoLabelSet, _, u64>(&count, None)?;
        }
    }
    let mut gauge = |name: &str, help: &str, value: fn(&ServiceState) -> Option<u64>| {
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
        generation.services().filter_map(|(service, state)| Some((service, value(state)?))).try_for_each(
            |(service, value)| family.encode_family(&[("service", &*service.name)])?.encode_gauge(&value),
        )
    };
    gauge("tokengate_service_up", "1 if any of its addresses takes connections.", |state| {
        state.backends.iter().filter_map(|backend| backend.is_up()).max().map(u64::from)
    })?;
    gauge("tokengate_service_open_requests", "Its requests that are under way.", |state| {
        Some(state.usage.open.load(Relaxed) as u64)
    })?;

    let held: u64 = statuses.iter().map(|(_, status)| u64::from(status.slots)).sum();
    let waiting: u64 = statuses.iter().map(|(_, status)| status.waiting as u64).sum();
    [
        ("tokengate_slots_held", "Requests that count against a concurrency limit.", held),
        ("tokengate_requests_waiting", "Requests that wait for a slot.", waiting),
    ]
    .iter()
    .try_for_each(|(name, help, value)| {
        encoder.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(value)
    })
}

fn encode_certificates(encoder: &mut DescriptorEncoder<'_>, runtime: &Runtime) -> fmt::Result {
    let snapshot = runtime.snapshot();
    let names = snapshot.config.acme_domains();
    if names.is_empty() {
        return Ok(());
    }
    let help = "When a name's certificate expires; 0 if it has none.";
    let mut family = encoder.encode_descriptor(
        "tokengate_certificate_expiry_timestamp_seconds",
        help,
        None,
        MetricType::Gauge,
    )?;
    for &name in &names {
        let expiry =
            snapshot.state.certificates.get(name).and_then(|known| Some(known.issued.as_ref()?.expires_at));
        family.encode_family(&[("name", name)])?.encode_gauge(&expiry.unwrap_or(0))?;
    }
    let help = "Orders that have failed in a row, with the reason of the last.";
    let mut family =
        encoder.encode_descriptor("tokengate_certificate_failures", help, None, MetricType::Gauge)?;
    for &name in &names {
        let failure = snapshot.state.certificates.get(name).and_then(|known| known.failure.as_ref());
        let (reason, count) = failure.map_or(("", 0), |failure| (&*failure.reason, failure.count));
        family.encode_family(&[("name", name), ("reason", reason)])?.encode_gauge(&count)?;
    }
    Ok(())
}
