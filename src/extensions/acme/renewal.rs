//! The background thread that orders and renews each domain's certificate. A lease in the state lets only one replica
//! run each job.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, thread};

use instant_acme::Error;

use super::client::{AcmeClient, update_certificate};
use super::settings::AcmeConfig;
use super::{ari, resolver};
use crate::net::NetError;
use crate::runtime::{Actor, Runtime};
use crate::state::{Certificate, Issued, OrderFailure};
use crate::util::time::{self, format_time};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A replica renews its lease while it works, so the lease expires only if the replica has died.
const LEASE_SECS: u64 = 20;
const INITIAL_BACKOFF: u64 = 60;
const MAX_BACKOFF: u64 = 2 * 3600;
const MAX_RETRY_AFTER: u64 = 86_400;

#[derive(Clone, Copy)]
enum Job {
    Order,
    PollRenewalInfo,
}

/// `settings` returns the current settings.
pub fn start(runtime: &Runtime, settings: fn(&Runtime) -> Option<Arc<AcmeConfig>>) -> io::Result<()> {
    if runtime.snapshot().config.server.tls.is_none() {
        return Ok(());
    }
    let runtime = runtime.clone();
    let executor = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    thread::Builder::new().name("tokengate-acme".to_owned()).spawn(move || {
        let (mut current_url, mut chosen_at) = (None, 0);
        while !runtime.is_draining() {
            let (config, acme) = (runtime.snapshot().config.clone(), settings(&runtime));
            let url = acme.as_ref().map(|acme| acme.directory_url.clone());
            if current_url != url {
                (current_url, chosen_at) = (url, time::now());
            }
            for (name, acme) in config.acme_domains().into_iter().zip(acme.iter().cycle()) {
                executor.block_on(ensure_certificate(&runtime, acme, chosen_at, name));
            }
            thread::sleep(POLL_INTERVAL);
        }
    })?;
    Ok(())
}

/// `chosen_at` is when this replica's config switched to its current CA.
async fn ensure_certificate(runtime: &Runtime, config: &Arc<AcmeConfig>, chosen_at: u64, name: &str) {
    let snapshot = runtime.snapshot();
    let due = |record: &Certificate| job_for(record, config, chosen_at, runtime.last_reload().at);
    let is_idle = snapshot.state.certificates.get(name).is_some_and(|record| due(record).is_none());
    if is_idle || snapshot.state_error.is_some() {
        return;
    }
    let lease = |record: &mut Certificate| record.busy_until = time::now() + LEASE_SECS;
    let claim =
        |record: &mut Certificate| Some((due(record).inspect(|_| lease(record))?, record.issued.clone()));
    let Ok(Some((job, old))) = update_certificate(runtime, name, claim) else { return };

    let work = async {
        match (job, &old) {
            (Job::PollRenewalInfo, Some(issued)) => Ok(ari::reschedule(config, issued).await),
            _ => order(AcmeClient::new(runtime, config), name, old.as_ref()).await,
        }
    };
    let renew_lease = async {
        loop {
            tokio::time::sleep(Duration::from_secs(LEASE_SECS / 4)).await;
            let _ = update_certificate(runtime, name, lease);
        }
    };
    let outcome = tokio::select! { outcome = work => outcome, never = renew_lease => never };
    // Retry until the result is stored, because a lost certificate would have to be ordered again.
    let warning = loop {
        match update_certificate(runtime, name, |record| record_result(record, &outcome)) {
            Ok(warning) => break warning,
            Err(_) => thread::sleep(POLL_INTERVAL),
        }
    };
    warning.inspect(|warning| tracing::warn!("{warning}"));
    if let (Job::Order, Ok(issued)) = (job, outcome) {
        let summary = format!("{name} has a new certificate, valid until {}", format_time(issued.expires_at));
        runtime.audit.record("certificate", &Actor::default(), &summary);
    }
}

fn job_for(record: &Certificate, config: &AcmeConfig, chosen_at: u64, reloaded_at: u64) -> Option<Job> {
    let now = time::now();
    // A reload or a restart ends the backoff, because the operator may have fixed the cause.
    let is_backing_off =
        record.failure.as_ref().is_some_and(|failure| now < failure.retry_at && reloaded_at <= failure.at);
    // A certificate from another CA is replaced only if this replica switched CAs after it was issued. Otherwise two
    // replicas with different configs would replace each other's certificates forever.
    let is_acceptable =
        |issued: &&Issued| issued.directory_url == config.directory_url || chosen_at < issued.obtained_at;
    match record.issued.as_ref().filter(is_acceptable).filter(|issued| now < issued.renew_at) {
        _ if now < record.busy_until || is_backing_off => None,
        Some(issued) => (now >= issued.ask_at && issued.directory_url == config.directory_url)
            .then_some(Job::PollRenewalInfo),
        None => Some(Job::Order),
    }
}

/// A failure has a count of 1 and only the CA's `Retry-After` as its delay. `record_result` adds the backoff.
async fn order(client: AcmeClient, name: &str, old: Option<&Issued>) -> Result<Issued, OrderFailure> {
    let directory_url = &client.config.directory_url;
    tracing::info!("ordering a certificate for {name} from {directory_url}");
    let replaced = old.filter(|old| old.directory_url == *directory_url).map(|old| &old.pair);
    let issued = client.order(name, replaced).await.and_then(|pair| {
        let usable = resolver::load(&pair).and_then(|_| ari::schedule(pair, directory_url));
        usable.ok_or(Error::Other("the authority sent a certificate that cannot be used".into()))
    });
    issued.map_err(|error| {
        let ((reason, message), at) = (explain(&error), time::now());
        let retry_at = at + client.retry_after_secs.load(Relaxed).min(MAX_RETRY_AFTER);
        let message = message.replace(char::is_control, " ").chars().take(600).collect();
        OrderFailure { at, count: 1, retry_at, reason, message }
    })
}

/// Stores the outcome and releases the lease. Returns a warning to log, if there is one.
fn record_result(record: &mut Certificate, outcome: &Result<Issued, OrderFailure>) -> Option<String> {
    (record.busy_until, record.proof) = (0, None);
    let earlier = record.failure.take().map_or(0, |failure| failure.count);
    match outcome {
        Ok(issued) => record.issued = Some(issued.clone()),
        Err(failure) => {
            // The backoff is capped at a tenth of the lifetime, so that a short-lived certificate gets several
            // attempts.
            let lifetime =
                record.issued.as_ref().map(|issued| issued.expires_at.saturating_sub(issued.obtained_at));
            let max_backoff = lifetime.map_or(MAX_BACKOFF, |lifetime| MAX_BACKOFF.min(lifetime / 10 + 1));
            let backoff = max_backoff.min(INITIAL_BACKOFF * 4_u64.pow(earlier.min(8)));
            let retry_at = failure.retry_at.max(failure.at + backoff);
            record.failure = Some(OrderFailure { count: earlier + 1, retry_at, ..failure.clone() });
        }
    }
    record.warning()
}

/// Returns the metric's `reason` label, and a message.
fn explain(error: &Error) -> (String, String) {
    match error {
        Error::Api(problem) => {
            let kind = problem.r#type.as_deref().unwrap_or_default().rsplit(':').next().unwrap_or_default();
            let fix = match kind {
                "connection" | "dns" | "tls" | "unauthorized" => {
                    "; the name must lead to this gate on port 443, with nothing in between that ends TLS"
                }
                _ => "",
            };
            let reason = kind.chars().filter(char::is_ascii_alphabetic).take(40).collect();
            (reason, format!("the authority says \"{}\"{fix}", problem.detail.as_deref().unwrap_or(kind)))
        }
        Error::Other(cause) if cause.is::<NetError>() => {
            ("unreachable".to_owned(), format!("the authority cannot be reached: {cause}"))
        }
        _ => ("other".to_owned(), error.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backoff_grows_with_each_failure_and_respects_retry_after() {
        let mut record = Certificate::default();
        let delays = [0, 0, 0, 0, 0, 0, 9000].map(|retry_after| {
            record_result(
                &mut record,
                &Err(OrderFailure {
                    at: 0,
                    count: 1,
                    retry_at: retry_after,
                    reason: String::new(),
                    message: String::new(),
                }),
            );
            record.failure.as_ref().unwrap().retry_at
        });
        assert_eq!(delays, [60, 240, 960, 3840, 7200, 7200, 9000]);
    }
}
