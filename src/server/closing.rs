//! Ending a client's connection without losing what was sent on it.
//!
//! Input that meets a closed socket resets the connection, and takes with it what the client has not read yet.

use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

/// How long a client that is still sending may pause.
const LINGER_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a client that is owed nothing may hold up the gate.
pub const SHORT_LINGER: Duration = Duration::from_secs(1);

/// How long a connection that has yet to bring a request may hold up the gate's stopping.
pub const FIRST_REQUEST_GRACE: Duration = Duration::from_millis(1500);

/// Completes that long after the gate has begun to stop.
pub async fn into_drain(draining: &watch::Receiver<bool>, delay: Duration) {
    let _ = draining.clone().wait_for(|&draining| draining).await;
    sleep(delay).await;
}

/// Throws input away until it ends.
pub async fn discard(input: &mut (impl AsyncRead + Unpin)) {
    let _ = tokio::io::copy(input, &mut tokio::io::sink()).await;
}

/// The same, or until it pauses. Many clients read a refusal only after they have sent their whole upload.
pub async fn discard_while_it_flows(input: &mut (impl AsyncRead + Unpin)) {
    let mut scrap = vec![0; 16 * 1024];
    while let Ok(Ok(1..)) = timeout(LINGER_TIMEOUT, input.read(&mut scrap)).await {}
}
