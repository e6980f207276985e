//! The thread that sees to it that each name has a certificate. Of several replicas, one does each job.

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

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// A replica that is at work renews its claim well before this many seconds are over. One that died does not.
const LEASE_SECS: u64 = 20;
const INITIAL_BACKOFF: u64 = 60;
const MAX_BACKOFF: u64 = 2 * 3600;
const MAX_RETRY_AFTER: u64 = 86_400;

#[derive(Clone, Copy)]
enum Job {
    Order,
    AskForAdvice,
}

/// `settings` returns the current settings.
pub fn start(runtime: &Runtime, settings: fn(&Runtime) -> Option<Arc<AcmeConfig>>) -> io::Result<()> {
    if runtime.snapshot().config.server.tls.is_none() {
        return Ok(());
    }
    let (runtime, executor) =
        (runtime.clone(), tokio::runtime::Builder::new_current_thread().enable_all().build()?);
    thread::Builder::new().name("tokengate-acme".to_owned()).spawn(move || {
        let (mut authority, mut chosen_at) = (None, 0);
        while !runtime.is_draining() {
            let (config, acme) = (runtime.snapshot().config.clone(), settings(&runtime));
            let named = acme.as_ref().map(|acme| acme.directory_url.clone());
            if authority != named {
                (authority, chosen_at) = (named, time::now());
            }
            for (name, acme) in config.acme_domains().into_iter().zip(acme.iter().cycle()) {
                executor.block_on(ensure_certificate(&runtime, acme, chosen_at, name));
            }
            thread::sleep(LOOK_INTERVAL);
        }
    })?;
    Ok(())
}

/// `chosen_at` is since when this replica has named its authority.
async fn ensure_certificate(
    runtime: &Runtime,
    config: &Arc<AcmeConfig>,
    chosen_at: u64,
    name: &str,
) -> Option<()> {
    let (snapshot, due) = (runtime.snapshot(), |record: &Certificate| {
        job_for(record, (config, chosen_at), runtime.last_reload().at, time::now())
    });
    snapshot
        .state
        .certificates
        .get(name)
        .map_or(Some(Job::Order), |record| due(record))
        .filter(|_| snapshot.state_error.is_none())?;
    let lease = |record: &mut Certificate| record.busy_until = time::now() + LEASE_SECS;
    let (job, old) = update_certificate(runtime, name, |record| {
        Some((due(record).inspect(|_| lease(record))?, record.issued.clone()))
    })
    .ok()??;

    let work = async {
        match (job, &old) {
            (Job::AskForAdvice, Some(issued)) => Ok(ari::revised(config, issued).await),
            _ => order(runtime, config, name, old.as_ref()).await,
        }
    };
    let renew_lease = async {
        loop {
            tokio::time::sleep(Duration::from_secs(LEASE_SECS / 4)).await;
            let _ = update_certificate(runtime, name, lease);
        }
    };
    let outcome = tokio::select! { outcome = work => outcome, never = renew_lease => never };
    // A certificate that is lost would have to be ordered again.
    let warning = loop {
        match update_certificate(runtime, name, |record| record_result(record, &outcome)) {
            Ok(warning) => break warning,
            Err(_) => thread::sleep(LOOK_INTERVAL),
        }
    };
    warning.inspect(|warning| tracing::warn!("{warning}"));
    if let (Job::Order, Ok(issued)) = (job, outcome) {
        runtime.audit().record(
            "certificate",
            &Actor::default(),
            &format!("{name} has a new one, until {}", format_time(issued.expires_at)),
        );
    }
    Some(())
}

fn job_for(
    record: &Certificate,
    (config, chosen_at): (&AcmeConfig, u64),
    reloaded_at: u64,
    now: u64,
) -> Option<Job> {
    // After a reload or a restart, the operator may have mended the cause.
    let is_pausing =
        record.failure.as_ref().is_some_and(|failure| now < failure.retry_at && reloaded_at <= failure.at);
    // Only a choice that is newer than a certificate overrules its authority, or two replicas would take turns for ever.
    let stands =
        |issued: &&Issued| issued.directory_url == config.directory_url || chosen_at < issued.obtained_at;
    match record.issued.as_ref().filter(stands).filter(|issued| now < issued.renew_at) {
        _ if now < record.busy_until || is_pausing => None,
        Some(issued) => (now >= issued.ask_at && issued.directory_url == config.directory_url)
            .then_some(Job::AskForAdvice),
        None => Some(Job::Order),
    }
}

/// The failure is as if it were the first, with only the pause that the authority asks for.
async fn order(
    runtime: &Runtime,
    config: &Arc<AcmeConfig>,
    name: &str,
    old: Option<&Issued>,
) -> Result<Issued, OrderFailure> {
    tracing::info!("ordering a certificate for {name} from {}", config.directory_url);
    let authority = AcmeClient { config: config.clone(), pause: Arc::default() };
    let replaced = old.filter(|old| old.directory_url == config.directory_url).map(|old| &old.pair);
    let issued = authority.order(runtime, name, replaced).await.and_then(|pair| {
        let usable = resolver::load(&pair).and_then(|_| ari::schedule(pair, &config.directory_url));
        usable.ok_or(Error::Other("the authority sent a certificate that cannot be used".into()))
    });
    issued.map_err(|error| {
        let ((reason, message), at) = (explain(&error), time::now());
        let retry_at = at + authority.pause.load(Relaxed).min(MAX_RETRY_AFTER);
        OrderFailure {
            at,
            count: 1,
            retry_at,
            reason,
            message: message.replace(char::is_control, " ").chars().take(600).collect(),
        }
    })
}

/// Gives the warning, if one is due.
fn record_result(record: &mut Certificate, outcome: &Result<Issued, OrderFailure>) -> Option<String> {
    (record.busy_until, record.proof) = (0, None);
    let earlier = record.failure.take().map_or(0, |failure| failure.count);
    match outcome {
        Ok(issued) => record.issued = Some(issued.clone()),
        Err(failure) => {
            // A short-lived certificate gets several tries before it ends.
            let lifetime =
                record.issued.as_ref().map(|issued| issued.expires_at.saturating_sub(issued.obtained_at));
            let pause = (INITIAL_BACKOFF * 4_u64.pow(earlier.min(8)))
                .min(MAX_BACKOFF)
                .min(lifetime.map_or(u64::MAX, |lifetime| lifetime / 10 + 1));
            record.failure = Some(OrderFailure {
                count: earlier + 1,
                retry_at: failure.retry_at.max(failure.at + pause),
                ..failure.clone()
            });
        }
    }
    record.warning()
}

/// A word for the metric, and a sentence.
fn explain(error: &Error) -> (String, String) {
    match error {
        Error::Api(problem) => {
            let kind = problem.r#type.as_deref().unwrap_or_default().rsplit(':').next().unwrap_or_default();
            let is_about_us = matches!(kind, "connection" | "dns" | "tls" | "unauthorized");
            let remedy = if is_about_us {
                "; the name must lead to this gate on port 443, with nothing in between that ends TLS"
            } else {
                ""
            };
            let said = problem.detail.as_deref().unwrap_or(kind);
            (
                kind.chars().filter(char::is_ascii_alphabetic).take(40).collect(),
                format!("the authority says \"{said}\"{remedy}"),
            )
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
    fn the_pause_grows_with_each_failure_and_heeds_the_authority() {
        let mut record = Certificate::default();
        let pauses = [0, 0, 0, 0, 0, 0, 9000].map(|asked| {
            record_result(
                &mut record,
                &Err(OrderFailure {
                    at: 0,
                    count: 1,
                    retry_at: asked,
                    reason: String::new(),
                    message: String::new(),
                }),
            );
            record.failure.as_ref().unwrap().retry_at
        });
        assert_eq!(pauses, [60, 240, 960, 3840, 7200, 7200, 9000]);
    }
}
