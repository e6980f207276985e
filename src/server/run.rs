//! Listening, until a signal says to stop.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tokio::sync::{mpsc, watch};

use super::control::{ControlSocket, PAUSE_AFTER_ACCEPT_ERROR};
use super::listener::Listener;
use super::workers::{self, Workers};
use crate::config::{Config, ListenerId};
use crate::pipeline::Pipeline;
use crate::runtime::Runtime;

type BoundListener = (Listener, ListenerId);

#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error("cannot listen on {0}: {1}; {remedy}, or choose another address with {2}", remedy = remedy_for(.1))]
    Listen(SocketAddr, io::Error, String),
    #[error("cannot use the control socket {0}: {1}")]
    ControlSocket(String, io::Error),
    #[error("cannot start: {0}")]
    Start(#[from] io::Error),
}

fn remedy_for(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "allow low ports with `sudo setcap cap_net_bind_service=+ep` on this program"
        }
        _ => "stop what is there",
    }
}

/// SIGHUP, caught from before the config is first read so that an early one does not kill the process.
pub struct SighupHandle(Signals);

impl SighupHandle {
    pub fn catch() -> io::Result<Self> {
        Signals::new([SIGHUP]).map(Self)
    }
}

/// Serves until SIGTERM or SIGINT, then drains. `on_ready` is given the URL once requests are accepted.
pub fn run(
    pipeline: &Arc<Pipeline>,
    sighup: SighupHandle,
    control_socket: Option<&Path>,
    on_ready: impl FnOnce(&str),
) -> Result<(), ServeError> {
    pipeline.runtime.reload_on(sighup.0)?;
    let stops = stop_signals()?;
    let executor = workers::executor()?;
    let result = executor.block_on(serve(pipeline, stops, control_socket, on_ready));
    executor.shutdown_background();
    result
}

async fn serve(
    pipeline: &Arc<Pipeline>,
    mut stops: mpsc::UnboundedReceiver<i32>,
    control_socket: Option<&Path>,
    on_ready: impl FnOnce(&str),
) -> Result<(), ServeError> {
    let runtime = &pipeline.runtime;
    let listeners = listen_on_all(&runtime.snapshot().config)?;
    let start_control = |path: &Path| {
        let failed = |error| ServeError::ControlSocket(path.display().to_string(), error);
        ControlSocket::start(path, runtime.clone()).map_err(failed)
    };
    let _control = control_socket.map(start_control).transpose()?;
    let mut workers = Workers::start(pipeline, listeners.len())?;
    on_ready(&announce(runtime, listeners[0].0.address()?));
    runtime.extensions().try_for_each(|extension| extension.on_listen(runtime))?;
    // This fails outside systemd, where there is nobody to notify.
    let _ = sd_notify::notify(&[NotifyState::Ready]);

    let (draining, _) = watch::channel(false);
    tokio::select! {
        () = accept(&listeners, &mut workers, &draining) => {}
        _ = stops.recv() => {}
    }
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    runtime.start_draining();
    let limit = runtime.snapshot().config.server.drain_timeout;
    tracing::info!("draining: open requests have {limit} s to finish");
    let timeout = tokio::time::sleep(Duration::from_secs(limit));
    tokio::select! {
        () = drain(listeners, &mut workers, &draining) => tracing::info!("stopped"),
        () = timeout => tracing::warn!("stopped, cutting off what was still open"),
        _ = stops.recv() => tracing::warn!("stopped at once on a second signal"),
    }
    runtime.audit().summarise();
    runtime.prune_state();
    Ok(())
}

/// The gate's own comes first.
fn listen_on_all(config: &Config) -> Result<Vec<BoundListener>, ServeError> {
    let own = config.services.listeners().map(|address| (address, ListenerId::Service(address)));
    let open = |(address, listener): (SocketAddr, ListenerId)| {
        let failed = |error: io::Error| {
            let service = config.services.iter().find(|service| service.listen == Some(address));
            ServeError::Listen(
                address,
                error,
                service.map_or("--listen".into(), |service| format!("services.{}.listen", service.name)),
            )
        };
        Ok((Listener::open(address).map_err(failed)?, listener))
    };
    std::iter::once((config.server.listen, ListenerId::Main)).chain(own).map(open).collect()
}

fn announce(runtime: &Runtime, address: SocketAddr) -> String {
    let snapshot = runtime.snapshot();
    let config = &snapshot.config;
    let url = format!("{}://{address}", if config.server.tls.is_some() { "https" } else { "http" });
    match (&config.services.default.upstream, config.services.named.len()) {
        (upstream, _) if !upstream.endpoints.is_empty() => {
            tracing::info!("listening on {url} in front of {upstream}")
        }
        (_, 0) => tracing::info!("listening on {url} with no upstream"),
        (_, count) => {
            tracing::info!("listening on {url} for {count} service{}", if count == 1 { "" } else { "s" })
        }
    }
    for (service, address) in config.services.iter().filter_map(|service| Some((service, service.listen?))) {
        tracing::info!("also on {address} for {}", service.name);
    }
    config.server.public_url.as_ref().map_or(url, ToString::to_string)
}

/// Never completes. Each connection holds a receiver of `draining` until it is closed.
async fn accept(listeners: &[BoundListener], workers: &mut Workers, draining: &watch::Sender<bool>) {
    // They take turns, so that a flood at one does not shut out the others.
    let mut last = 0;
    loop {
        let next = poll_fn(|context| {
            for _ in listeners {
                last = (last + 1) % listeners.len();
                if let Poll::Ready(accepted) = listeners[last].0.poll_accept(context) {
                    return Poll::Ready(accepted);
                }
            }
            Poll::Pending
        });
        match next.await {
            Ok((stream, peer)) => {
                workers.serve(stream, (peer.ip().to_canonical(), listeners[last].1), draining.subscribe())
            }
            Err(error) => {
                workers.log_overload(None, &format!("cannot accept a connection: {error}"));
                tokio::time::sleep(PAUSE_AFTER_ACCEPT_ERROR).await;
            }
        }
    }
}

/// While earlier requests finish, newcomers still get one answer each, so a load balancer sees `readyz` fail.
async fn drain(listeners: Vec<BoundListener>, workers: &mut Workers, draining: &watch::Sender<bool>) {
    draining.send_replace(true);
    let (newcomers, _) = watch::channel(true);
    tokio::select! {
        biased;
        () = accept(&listeners, workers, &newcomers) => {}
        () = draining.closed() => {}
    }
    drop(listeners);
    newcomers.closed().await;
}

fn stop_signals() -> io::Result<mpsc::UnboundedReceiver<i32>> {
    let mut signals = Signals::new([SIGTERM, SIGINT])?;
    let (sender, receiver) = mpsc::unbounded_channel();
    std::thread::Builder::new()
        .name("tokengate-stop".to_owned())
        .spawn(move || signals.forever().try_for_each(|signal| sender.send(signal)))?;
    Ok(receiver)
}
