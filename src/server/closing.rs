//! Lingering close (RFC 9112 §9.6): closing a client connection without losing the last response.
//!
//! Data that arrives at a closed socket triggers a TCP reset, which can discard a response that the client has
//! not read yet.

use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

/// Turns true when the server starts to drain. The drain is complete when every receiver is dropped.
pub type DrainSignal = watch::Receiver<bool>;

/// How long a lingering close waits for the client's next bytes.
const LINGER_TIMEOUT: Duration = Duration::from_secs(5);

/// The total lingering time when the client is not entitled to any more data.
pub const SHORT_LINGER: Duration = Duration::from_secs(1);

/// How long a connection that has not sent its first request may delay shutdown.
pub const FIRST_REQUEST_GRACE: Duration = Duration::from_millis(1500);

/// Completes `delay` after graceful shutdown begins.
pub async fn after_drain_starts(draining: &DrainSignal, delay: Duration) {
    let _ = draining.clone().wait_for(|&draining| draining).await;
    sleep(delay).await;
}

/// Discards input until EOF.
pub async fn discard(input: &mut (impl AsyncRead + Unpin)) {
    let _ = tokio::io::copy(input, &mut tokio::io::sink()).await;
}

/// Discards input until EOF or a pause of [`LINGER_TIMEOUT`]. Many clients read an error response only after they
/// have sent their whole upload.
pub async fn discard_until_idle(input: &mut (impl AsyncRead + Unpin)) {
    let mut scratch = vec![0; 16 * 1024];
    while let Ok(Ok(1..)) = timeout(LINGER_TIMEOUT, input.read(&mut scratch)).await {}
}
