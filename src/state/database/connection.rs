//! A PostgreSQL connection, and the background runtime that drives all connections.

use std::error::Error;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio::task::AbortHandle;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::tls::PgTlsConnector;
use crate::config::DatabaseUrl;
use crate::state::error::{StateError, StateResult};

pub const QUERY_TIMEOUT: Duration = Duration::from_secs(3);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A client, and the task that does its I/O. Dropping it closes the connection.
pub struct PgConnection {
    pub client: Client,
    pub url: Arc<DatabaseUrl>,
    task: AbortHandle,
}

/// A tokio runtime on a dedicated thread, which stops when this is dropped.
pub struct PgExecutor {
    runtime: Handle,
    _stop: oneshot::Sender<()>,
}

struct ThreadWaker(Thread);

impl PgConnection {
    /// Connects. With `notify`, also listens for changes by other replicas and signals each on that channel.
    pub async fn open(url: &Arc<DatabaseUrl>, notify: Option<&SyncSender<()>>) -> StateResult<Self> {
        let (client, mut socket) =
            with_timeout(CONNECT_TIMEOUT, url.settings.connect(PgTlsConnector::new(url.tls.clone()))).await?;
        let sender = notify.cloned();
        let task = tokio::spawn(async move {
            while let Some(Ok(_)) = poll_fn(|cx| socket.poll_message(cx)).await {
                let _ = sender.as_ref().map(|sender| sender.try_send(()));
            }
        });
        let connection = Self { client, url: url.clone(), task: task.abort_handle() };
        if notify.is_some() {
            // A connection pooler may reject LISTEN. Polling still finds the changes.
            let _ = with_timeout(QUERY_TIMEOUT, connection.client.batch_execute("LISTEN tokengate")).await;
        }
        Ok(connection)
    }
}

impl Drop for PgConnection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl PgExecutor {
    pub fn start() -> std::io::Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (stop, stopped) = oneshot::channel();
        let executor = Self { runtime: runtime.handle().clone(), _stop: stop };
        thread::Builder::new().name("tokengate-sql".to_owned()).spawn(move || runtime.block_on(stopped))?;
        Ok(executor)
    }

    /// Runs `future` on the calling thread. tokio's `block_on` would panic in an application that builds its gate
    /// in `async fn main`.
    pub fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        let _guard = self.runtime.enter();
        let waker = Waker::from(Arc::new(ThreadWaker(thread::current())));
        let mut future = pin!(tokio::task::unconstrained(future));
        loop {
            match future.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(result) => return result,
                Poll::Pending => thread::park(),
            }
        }
    }
}

impl Wake for ThreadWaker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Runs a database call with a timeout, and maps its error to a [`StateError`].
pub async fn with_timeout<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> StateResult<T> {
    let timed_out = |_| StateError::Unreachable(format!("no response within {} s", limit.as_secs()));
    tokio::time::timeout(limit, call).await.map_err(timed_out)?.map_err(|error| match error.as_db_error() {
        Some(db_error) if *db_error.code() == SqlState::UNDEFINED_TABLE => StateError::Missing,
        Some(db_error) if *db_error.code() == SqlState::LOCK_NOT_AVAILABLE => StateError::Busy,
        // Omit the error's DETAIL, which may quote a row.
        Some(db_error) => StateError::Unreachable(db_error.message().to_owned()),
        None => StateError::Unreachable(
            error.source().map_or(error.to_string(), |cause| format!("{error}: {cause}")),
        ),
    })
}
