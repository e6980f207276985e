//! The audit log: who did what, from where. Events go through `tracing`, with the target `tokengate::audit`.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use super::log_limiter::LogRateLimiter;
use super::recent_events::{Event, RecentEvents};
use crate::auth::{AccessRequest, Caller, ClientInfo, Denied, Permit};
use crate::credential::{looks_secret, redact};
use crate::message::before;
use crate::util::lock;

pub const ABANDONED: &str = "abandoned";

const WINDOW_SECONDS: u64 = 10;

const MAX_PATH_LEN: usize = 256;
const MAX_SECONDARY_TARGETS: usize = 2;

/// Who did it, and from where.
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

    /// Something other than a request, such as a signal.
    pub fn named(name: &str) -> Self {
        Self { name: Some(name.to_owned()), ..Self::default() }
    }
}

pub struct Audit {
    recent: Mutex<RecentEvents>,
    denials: LogRateLimiter,
    failures: LogRateLimiter,
    window_start: AtomicU64,
}

impl Default for Audit {
    fn default() -> Self {
        Self {
            recent: Mutex::default(),
            denials: LogRateLimiter::new(20, 500),
            failures: LogRateLimiter::new(1000, 4000),
            window_start: AtomicU64::default(),
        }
    }
}

impl Audit {
    pub fn record(&self, event: &'static str, actor: &Actor, what: &str) {
        log(event, actor, what);
        let (at, who, address) = (crate::util::time::now(), actor.name.clone(), actor.address);
        lock(&self.recent).add(Event { at, event, who, address, what: what.to_owned(), count: 1 });
    }

    pub fn recent(&self) -> VecDeque<Event> {
        lock(&self.recent).0.clone()
    }

    /// For what anyone can cause at will. Beyond a few, these are only counted, and nothing is formatted.
    pub fn record_limited(&self, event: &'static str, actor: &Actor, describe: impl FnOnce() -> String) {
        if self.denials.has_room_for(actor.address) {
            self.record(event, actor, &describe());
        }
    }

    pub fn denied(&self, denied: &Denied, client: &ClientInfo<'_>) {
        let address = client.address();
        if self.denials.has_room_for(address) {
            let what = format!("{}: {}", describe(&denied.request), denied.message(client.config));
            self.record("refused", &Actor::new(denied.caller.as_ref(), address), &what);
        }
    }

    /// Logged only: on the dashboard, ordinary traffic would push out all else.
    pub fn write(&self, permit: &Permit, address: Option<IpAddr>) {
        log("write", &Actor::new(permit.caller(), address), &describe(permit.request()));
    }

    /// What the operator may want to change, going by this request.
    pub fn hint(&self, permit: &Permit, advice: &str) {
        self.record_limited("hint", &Actor::new(permit.caller(), None), || {
            format!("{}: {advice}", describe(permit.request()))
        });
    }

    pub fn stream_ended(&self, permit: &Permit) {
        self.record("stream_ended", &Actor::new(permit.caller(), None), &describe(permit.request()));
    }

    /// A request that passed the gate and came to no good end. Refusals cannot crowd these out, nor these them.
    pub fn failed(
        &self,
        event: &'static str,
        permit: &Permit,
        address: Option<IpAddr>,
        why: &dyn std::fmt::Display,
    ) {
        if self.failures.has_room_for(address) {
            let (actor, what) =
                (Actor::new(permit.caller(), address), format!("{}: {why}", describe(permit.request())));
            // Clients leave all day long, which the dashboard need not show.
            if event == ABANDONED { log(event, &actor, &what) } else { self.record(event, &actor, &what) }
        }
    }

    /// Once a window is over, says how many refusals and failures went unlogged in it.
    pub fn close_window(&self, now: u64) {
        if now.abs_diff(self.window_start.load(Ordering::Relaxed)) >= WINDOW_SECONDS {
            self.window_start.store(now, Ordering::Relaxed);
            self.summarise();
        }
    }

    pub fn summarise(&self) {
        for (quota, kind) in [(&self.denials, "refusals"), (&self.failures, "failed or abandoned requests")] {
            let unlogged = quota.renew();
            if unlogged > 0 {
                let what = format!("{unlogged} more {kind} in the last {WINDOW_SECONDS} s");
                self.record("refusals_summarised", &Actor::default(), &what);
            }
        }
    }
}

/// Method and path, fit for a log: short, and without anything that looks like a token.
pub fn describe(request: &AccessRequest) -> String {
    let mut text = describe_request(request.action.method.as_str(), &request.path);
    for reach in request.secondary_targets.iter().take(MAX_SECONDARY_TARGETS) {
        let verb = if reach.action.is_at_destination { "to" } else { reach.action.method.as_str() };
        text = format!("{text}, {}", describe_request(verb, before(&reach.path, b"?#")));
    }
    request.calls.iter().for_each(|calls| text += &calls.to_string());
    match &request.service {
        Some(service) => format!("{text} on {}", service.name),
        None => text,
    }
}

pub fn describe_request(method: &str, path: &[u8]) -> String {
    // Cut twice, so that the second cut cannot leave most of a token that is then too short to recognise.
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
