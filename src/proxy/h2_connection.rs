//! An HTTP/2 connection to an upstream. It closes once the pool and all of its requests have dropped it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use tokio::sync::OwnedSemaphorePermit;

use super::error::UpstreamError;
use crate::http1::{Parse, ParsedResponse};
use crate::runtime::{Backend, health};

/// The most streams per connection. Also assumed until the upstream's SETTINGS arrive.
const MAX_STREAMS: usize = 100;

/// How far one response may be buffered ahead of its client.
const STREAM_WINDOW: u32 = 256 * 1024;

#[derive(Clone)]
pub struct H2Connection {
    pub backend: Arc<Backend>,
    pub sender: SendRequest<Bytes>,
    /// The pool and each request hold a clone.
    handles: Arc<()>,
    is_retired: Arc<AtomicBool>,
}

impl H2Connection {
    pub async fn open(backend: &Arc<Backend>, fd: OwnedSemaphorePermit) -> Result<Self, UpstreamError> {
        let mut builder = Builder::new();
        builder
            .enable_push(false)
            .initial_max_send_streams(MAX_STREAMS)
            .max_header_list_size(ParsedResponse::MAX_HEAD_SIZE as u32)
            .initial_window_size(STREAM_WINDOW)
            // Large enough that slow clients never block another stream.
            .initial_connection_window_size(STREAM_WINDOW * (MAX_STREAMS as u32 + 1))
            .max_send_buffer_size(STREAM_WINDOW as usize / 4);
        let (sender, connection) = builder.handshake(health::connect(backend).await?).await?;
        let is_retired = Arc::<AtomicBool>::default();
        let has_ended = is_retired.clone();
        tokio::spawn(async move {
            // A connection error also reaches each affected request.
            let _ = connection.await;
            has_ended.store(true, Relaxed);
            drop(fd);
        });
        Ok(Self { backend: backend.clone(), sender, handles: Arc::default(), is_retired })
    }

    pub fn has_room(&self) -> bool {
        let streams = Arc::strong_count(&self.handles) - 1;
        !self.is_retired.load(Relaxed) && streams < self.sender.current_max_send_streams().min(MAX_STREAMS)
    }

    pub fn is_idle(&self) -> bool {
        Arc::strong_count(&self.handles) == 1
    }

    /// Stops new requests from using this connection.
    pub fn retire(&self) {
        self.is_retired.store(true, Relaxed);
    }
}
