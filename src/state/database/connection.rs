//! One connection to the database, and the thread that keeps all of them moving.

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

use super::tls::Connector;
use crate::config::DatabaseUrl;
use crate::state::error::StateError;

pub const QUERY_TIMEOUT: Duration = Duration::from_secs(3);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct PgConnection {
    pub client: Client,
    pub url: Arc<DatabaseUrl>,
    task: AbortHandle,
}

/// Its thread ends when it is dropped.
pub struct Driver {
    executor: Handle,
    _stop: oneshot::Sender<()>,
}

struct Unpark(Thread);

impl PgConnection {
    /// `news` is told of each change that another replica makes.
    pub async fn open(url: &Arc<DatabaseUrl>, news: Option<&SyncSender<()>>) -> Result<Self, StateError> {
        let (client, mut connection) =
            within(CONNECT_TIMEOUT, url.settings.connect(Connector::new(url.tls.clone()))).await?;
        let wake = news.cloned();
        let task = tokio::spawn(async move {
            while let Some(Ok(_)) = poll_fn(|context| connection.poll_message(context)).await {
                let _ = wake.as_ref().map(|wake| wake.try_send(()));
            }
        });
        let link = Self { client, url: url.clone(), task: task.abort_handle() };
        if news.is_some() {
            // A pooler may refuse this, and is polled all the same.
            let _ = within(QUERY_TIMEOUT, link.client.batch_execute("LISTEN tokengate")).await;
        }
        Ok(link)
    }
}

impl Drop for PgConnection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Driver {
    pub fn start() -> std::io::Result<Self> {
        let (executor, (stop, stopped)) =
            (Builder::new_current_thread().enable_all().build()?, oneshot::channel());
        let driver = Self { executor: executor.handle().clone(), _stop: stop };
        thread::Builder::new().name("tokengate-sql".to_owned()).spawn(move || executor.block_on(stopped))?;
        Ok(driver)
    }

    /// On the calling thread. Tokio's own `block_on` would panic in an app that makes its gate in `async fn main`.
    pub fn run<T>(&self, work: impl Future<Output = T>) -> T {
        let (_inside, waker) = (self.executor.enter(), Waker::from(Arc::new(Unpark(thread::current()))));
        let mut work = pin!(tokio::task::unconstrained(work));
        loop {
            match work.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(result) => return result,
                Poll::Pending => thread::park(),
            }
        }
    }
}

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

pub async fn within<T>(
    patience: Duration,
    call: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> Result<T, StateError> {
    let late = |_| StateError::Unreachable(format!("no answer within {} s", patience.as_secs()));
    tokio::time::timeout(patience, call).await.map_err(late)?.map_err(|error| match error.as_db_error() {
        Some(said) if *said.code() == SqlState::UNDEFINED_TABLE => StateError::Missing,
        Some(said) if *said.code() == SqlState::LOCK_NOT_AVAILABLE => StateError::Busy,
        // Without its detail, which may quote a row.
        Some(said) => StateError::Unreachable(said.message().to_owned()),
        None => StateError::Unreachable(
            error.source().map_or(error.to_string(), |cause| format!("{error}: {cause}")),
        ),
    })
}
