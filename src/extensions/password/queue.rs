//! A small thread pool with a bounded queue for password hashing, so that a flood of logins cannot exhaust CPU or
//! memory.

use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, LazyLock, Mutex};
use std::thread;

use tokio::sync::oneshot;

use crate::response::ApiError;
use crate::util::lock;

const MAX_THREADS: usize = 2;
const MAX_QUEUED: usize = 32;

type Job = Box<dyn FnOnce() + Send>;

static QUEUE: LazyLock<SyncSender<Job>> = LazyLock::new(|| {
    let (sender, receiver) = mpsc::sync_channel::<Job>(MAX_QUEUED);
    let receiver = Arc::new(Mutex::new(receiver));
    let half_the_cores = thread::available_parallelism().map_or(1, |cores| cores.get() / 2);
    for _ in 0..half_the_cores.clamp(1, MAX_THREADS) {
        let receiver = receiver.clone();
        let jobs = std::iter::from_fn(move || lock(&receiver).recv().ok());
        let builder = thread::Builder::new().name("tokengate-hash".to_owned());
        if let Err(error) = builder.spawn(|| jobs.for_each(|job| job())) {
            tracing::error!("cannot start a thread for hashing passwords: {error}");
        }
    }
    sender
});

/// Runs `work` on the pool. Fails with 429 if the queue is full.
pub async fn queued<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, ApiError> {
    let (sender, result) = oneshot::channel();
    let job = move || {
        // Skip the work if the request was cancelled while it was queued.
        if !sender.is_closed() {
            let _ = sender.send(work());
        }
    };
    let sent = QUEUE.try_send(Box::new(job));
    sent.map_err(|_| ApiError::too_many("Too many password checks are waiting", 1))?;
    result.await.map_err(|_| ApiError::internal())
}
