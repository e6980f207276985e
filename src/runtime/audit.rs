//! The audit log: who did what, from where. Events go through `tracing`, with the target `tokengate::audit`.

use std::collections::VecDeque;
use std::fmt::Display;
use std::net::IpAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use super::log_limiter::LogRateLimiter;
use super::recent_events::{Event, RecentEvents};
use crate::auth::{AccessRequest, Caller, ClientInfo, Denied, Permit};
use crate::credential::{looks_secret, redact};
use crate::message::before;
use crate::util::{lock, time};

/// The event for a request whose client disconnected before the response was complete.
pub const ABANDONED: &str = "abandoned";

const WINDOW_SECONDS: u64 = 10;

const MAX_PATH_LEN: usize = 256;
const MAX_SECONDARY_TARGETS: usize = 2;

/// Who caused an event, and from which address.
#[derive(Clone, Default)]
pub struct Actor {
    pub name: Option<String>,
    pub id: Option<String>,
    pub address: Option<IpAddr>,
}

impl Actor {
    pub fn new(caller: Option<&Caller>, address: Option<IpAddr>) -> Self {
        let (name, id) = caller.map(|caller| (caller.display_name().to_owned(), caller.id())).unzip();
        Self { name, id, address }
    }

    /// An actor that is not a request, such as a signal.
    pub fn named(name: &str) -> Self {
        Self { name: Some(name.to_owned()), ..Self::default() }
    }
}

/// Writes audit events to the log and to the dashboard's buffer.
pub struct Audit {
    recent: Mutex<RecentEvents>,
    denials: LogRateLimiter,
    failures: LogRateLimiter,
    window_start: AtomicU64,
}

impl Default for Audit {
    fn default() -> Self {
        let (denials, failures) = (LogRateLimiter::new(20, 500), LogRateLimiter::new(1000, 4000));
        Self { recent: Mutex::default(), denials, failures, window_start: AtomicU64::default() }
    }
}

impl Audit {
    pub fn record(&self, event: &'static str, actor: &Actor, what: &str) {
        log(event, actor, what);
        let (at, who, address) = (time::now(), actor.name.clone(), actor.address);
        lock(&self.recent).add(Event { at, event, who, address, what: what.to_owned(), count: 1 });
    }

    pub fn recent(&self) -> VecDeque<Event> {
        lock(&self.recent).0.clone()
    }

    /// For events that any client can trigger. Over the log's rate limit they are only counted, and never formatted.
    pub fn record_limited(&self, event: &'static str, actor: &Actor, describe: impl FnOnce() -> String) {
        if self.denials.allows(actor.address) {
            self.record(event, actor, &describe());
        }
    }

    pub fn denied(&self, denied: &Denied, client: &ClientInfo<'_>) {
        let address = client.address();
        if self.denials.allows(address) {
            let what = format!("{}: {}", describe(&denied.request), denied.message(client.config));
            self.record("refused", &Actor::new(denied.caller.as_ref(), address), &what);
        }
    }

    /// Logs an allowed write. It is not shown on the dashboard, where ordinary traffic would evict all other events.
    pub fn write(&self, permit: &Permit, address: Option<IpAddr>) {
        log("write", &Actor::new(permit.caller(), address), &describe(permit.request()));
    }

    /// Suggests a config change to the operator, based on this request.
    pub fn hint(&self, permit: &Permit, advice: &str) {
        let what = || format!("{}: {advice}", describe(permit.request()));
        self.record_limited("hint", &Actor::new(permit.caller(), None), what);
    }

    pub fn stream_ended(&self, permit: &Permit) {
        self.record("stream_ended", &Actor::new(permit.caller(), None), &describe(permit.request()));
    }

    /// Records an allowed request that then failed. Failures and denials have separate rate limits, so that neither
    /// suppresses the other.
    pub fn failed(&self, event: &'static str, permit: &Permit, address: Option<IpAddr>, why: &dyn Display) {
        if self.failures.allows(address) {
            let actor = Actor::new(permit.caller(), address);
            let what = format!("{}: {why}", describe(permit.request()));
            // Client disconnects are routine, so the dashboard omits them.
            if event == ABANDONED { log(event, &actor, &what) } else { self.record(event, &actor, &what) }
        }
    }

    /// If the current window is over, logs how many denials and failures were suppressed in it.
    pub fn close_window(&self, now: u64) {
        if now.abs_diff(self.window_start.load(Ordering::Relaxed)) >= WINDOW_SECONDS {
            self.window_start.store(now, Ordering::Relaxed);
            self.summarise();
        }
    }

    pub fn summarise(&self) {
        let limiters = [(&self.denials, "refusals"), (&self.failures, "failed or abandoned requests")];
        for (limiter, kind) in limiters {
            let suppressed = limiter.reset();
            if suppressed > 0 {
                let what = format!("{suppressed} more {kind} in the last {WINDOW_SECONDS} s");
                self.record("refusals_summarised", &Actor::default(), &what);
            }
        }
    }
}

/// Describes a request for the log: truncated, and with anything that looks like a token redacted.
pub fn describe(request: &AccessRequest) -> String {
    let mut text = describe_request(request.action.method.as_str(), &request.path);
    for target in request.secondary_targets.iter().take(MAX_SECONDARY_TARGETS) {
        let verb = if target.action.is_at_destination { "to" } else { target.action.method.as_str() };
        text = format!("{text}, {}", describe_request(verb, before(&target.path, b"?#")));
    }
    request.calls.iter().for_each(|calls| text += &calls.to_string());
    match &request.service {
        Some(service) => format!("{text} on {}", service.name),
        None => text,
    }
}

pub fn describe_request(method: &str, path: &[u8]) -> String {
    // Truncate loosely, redact, then truncate exactly. Otherwise a cut could leave most of a token, too short to be
    // recognised.
    let [method, path] = [method.as_bytes(), path]
        .map(|bytes| String::from_utf8_lossy(&bytes[..bytes.len().min(2 * MAX_PATH_LEN)]));
    let mut text = [method, path].join(" ");
    if looks_secret(&text) {
        text = redact(&text);
    }
    let decoded = percent_encoding::percent_decode_str(&text).decode_utf8_lossy();
    if decoded != text && looks_secret(&decoded) {
        text = redact(&decoded);
    }
    text.truncate(text.floor_char_boundary(MAX_PATH_LEN));
    text
}

fn log(event: &'static str, actor: &Actor, what: &str) {
    let client = actor.address.map(tracing::field::display);
    tracing::info!(target: "tokengate::audit", event, who = actor.name.as_deref(), id = actor.id.as_deref(), client, what);
}
