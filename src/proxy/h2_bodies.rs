//! The request and response bodies for an HTTP/2 upstream, under flow control.

use std::future::poll_fn;
use std::mem;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use axum::body::Body;
use bytes::Bytes;
use h2::{Reason, RecvStream, SendStream};
use http_body::{Body as _, Frame, SizeHint};
use tokio::task::AbortHandle;
use tokio::time::timeout;

use super::h2_connection::H2Connection;
use super::{IDLE_TIMEOUT, IdleTimeout, ProxyError, TransferGuard};
use crate::http1::FORBIDDEN_TRAILERS;
use crate::message::FramePoll;
use crate::pipeline::sanitize_trailers;
use crate::util::lock;

/// A whole body of up to this size is handed to h2 before the upstream's window is known.
const MAX_EAGER_BODY: usize = 16 * 1024;

/// Sends the request body from a task of its own. Dropping this aborts the task.
pub struct Upload {
    task: Option<AbortHandle>,
    failure: Arc<Mutex<Option<ProxyError>>>,
}

impl Upload {
    /// Most calls have one short message, which needs no task.
    pub async fn start(
        body: Body,
        mut stream: SendStream<Bytes>,
        connection: Arc<H2Connection>,
        guard: &TransferGuard,
    ) -> Self {
        let (failure, guard) = (Arc::<Mutex<Option<ProxyError>>>::default(), guard.clone_unlogged());
        let task_failure = failure.clone();
        let mut upload = Box::pin(async move {
            let pumped = pump(body, &mut stream, &connection, &guard);
            if let Err(failure) = TransferGuard::guard(Some(&guard), pumped).await {
                *lock(&task_failure) = Some(failure);
                stream.send_reset(Reason::CANCEL);
            }
        });
        let is_over = poll_fn(|cx| Poll::Ready(upload.as_mut().poll(cx).is_ready())).await;
        let task = (!is_over).then(|| tokio::spawn(upload).abort_handle());
        Self { task, failure }
    }

    pub fn failure(&self) -> Option<ProxyError> {
        lock(&self.failure).take()
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.task.take().inspect(AbortHandle::abort);
    }
}

/// Reads from the client only as fast as the upstream's window allows. If the upstream resets the stream, its response
/// says why.
async fn pump(
    mut body: Body,
    stream: &mut SendStream<Bytes>,
    connection: &Arc<H2Connection>,
    guard: &TransferGuard,
) -> Result<(), ProxyError> {
    // A gRPC stream may be idle indefinitely.
    let has_idle_timeout = !guard.renderer.is_grpc;
    let mut is_first = true;
    loop {
        let mut idle_timeout = IdleTimeout::default();
        let next = poll_fn(|cx| match Pin::new(&mut body).poll_frame(cx) {
            Poll::Ready(next) => Poll::Ready(next.transpose().map(Some).map_err(ProxyError::RequestBody)),
            Poll::Pending if stream.poll_reset(cx).is_ready() => Poll::Ready(Ok(None)),
            Poll::Pending if has_idle_timeout => {
                idle_timeout.poll_expired(cx).map(|()| Err(ProxyError::ReadTimeout))
            }
            Poll::Pending => Poll::Pending,
        });
        let Some(next) = next.await? else { return Ok(()) };
        let mut data = match next.map(Frame::into_data) {
            Some(Ok(data)) => data,
            end => {
                let mut kept = end.and_then(|frame| frame.err()?.into_trailers().ok()).unwrap_or_default();
                sanitize_trailers(&mut kept, &guard.proxy.runtime.snapshot(), &guard.permit);
                FORBIDDEN_TRAILERS.into_iter().for_each(|name| drop(kept.remove(name)));
                let ended = if kept.is_empty() {
                    stream.send_data(Bytes::new(), true)
                } else {
                    stream.send_trailers(kept)
                };
                ended.unwrap_or_else(|_| stream.send_reset(Reason::CANCEL));
                return Ok(());
            }
        };
        if mem::take(&mut is_first) && data.len() <= MAX_EAGER_BODY && body.is_end_stream() {
            let _ = stream.send_data(data, true);
            return Ok(());
        }
        while !data.is_empty() {
            stream.reserve_capacity(data.len());
            while stream.capacity() == 0 {
                match timeout(IDLE_TIMEOUT, poll_fn(|cx| stream.poll_capacity(cx))).await {
                    Ok(Some(Ok(_))) => {}
                    // While the response is open, it is up to the client to give up.
                    Err(_) if Arc::strong_count(connection) > 1 => {}
                    _ => {
                        stream.send_reset(Reason::CANCEL);
                        return Ok(());
                    }
                }
            }
            if stream.send_data(data.split_to(stream.capacity().min(data.len())), false).is_err() {
                return Ok(());
            }
        }
    }
}

/// The response body. The upstream may send more only as fast as this is read.
pub struct H2ResponseBody {
    pub stream: RecvStream,
    pub remaining: Option<u64>,
    pub upload: Option<Upload>,
    /// Shared with the upload.
    pub _connection: Arc<H2Connection>,
}

impl H2ResponseBody {
    /// Detaches the upload's task, as an upstream may respond early and keep reading.
    pub fn let_upload_finish(&mut self) {
        if let Some(upload) = &mut self.upload {
            upload.task = None;
        }
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Frame<Bytes>>, h2::Error>> {
        let Some(data) = ready!(self.stream.poll_data(cx)?) else {
            let trailers = ready!(self.stream.poll_trailers(cx))?;
            self.let_upload_finish();
            return Poll::Ready(Ok(trailers.map(Frame::trailers)));
        };
        self.stream.flow_control().release_capacity(data.len())?;
        self.remaining = self.remaining.map(|remaining| remaining.saturating_sub(data.len() as u64));
        if self.stream.is_end_stream() {
            self.let_upload_finish();
        }
        Poll::Ready(Ok(Some(Frame::data(data))))
    }
}

impl http_body::Body for H2ResponseBody {
    type Data = Bytes;
    type Error = ProxyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> FramePoll<ProxyError> {
        let next = ready!(self.poll_next(cx)).map_err(|error| {
            let of_upload = self.upload.as_ref().and_then(Upload::failure);
            of_upload.unwrap_or_else(|| ProxyError::Truncated(std::io::Error::other(error).into()))
        });
        Poll::Ready(next.transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.stream.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
