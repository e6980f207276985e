//! One HTTP/1.1 connection to the upstream.
//!
//! It has no task of its own. Whoever holds it drives it, which saves two task switches on every request, and
//! dropping it closes it at once.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::TrySendError;
use hyper::client::conn::http1::SendRequest;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, Sleep, sleep};

use crate::config::Endpoint;
use crate::gate::{RECHECK_INTERVAL, Refusal};
use crate::net::{Driver, NetError, connect};

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error(transparent)]
    Net(#[from] NetError),
    #[error("it switched to a protocol that was not asked for")]
    UnaskedUpgrade,
    #[error("it used a transfer coding that was not asked for")]
    UnaskedCoding,
    #[error("at the limit of open connections; raise the descriptor limit")]
    NoDescriptor,
}

pub struct Connection {
    pub endpoint: Arc<Endpoint>,
    sender: SendRequest<Incoming>,
    /// `None` once closed.
    driver: Option<Driver>,
    /// Lives with the connection, so that a short request sets no timer.
    recheck: Pin<Box<Sleep>>,
    _descriptor: OwnedSemaphorePermit,
}

impl Connection {
    pub async fn open(
        endpoint: &Arc<Endpoint>,
        descriptor: OwnedSemaphorePermit,
    ) -> Result<Box<Self>, UpstreamError> {
        let (sender, driver) = connect(&endpoint.url, endpoint.tls.as_ref()).await?;
        let recheck = Box::pin(sleep(RECHECK_INTERVAL));
        Ok(Box::new(Self {
            endpoint: endpoint.clone(),
            sender,
            driver: Some(driver),
            recheck,
            _descriptor: descriptor,
        }))
    }

    pub fn send(
        &mut self,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<Incoming>, TrySendError<Request<Incoming>>>> + use<> {
        self.sender.try_send_request(request)
    }

    pub fn drive(&mut self, context: &mut Context<'_>) {
        self.driver.take_if(|driver| driver.as_mut().poll(context).is_ready());
    }

    /// Drives the connection until the exchange is over in both directions. True if it can take another.
    pub fn poll_finished(&mut self, context: &mut Context<'_>) -> Poll<bool> {
        self.drive(context);
        if self.driver.is_none() {
            Poll::Ready(false)
        } else if self.sender.is_ready() {
            Poll::Ready(true)
        } else {
            Poll::Pending
        }
    }

    /// Runs `check` a few times a second, and is ready when that fails.
    pub fn poll_lapse(
        &mut self,
        context: &mut Context<'_>,
        check: impl Fn() -> Result<(), Refusal>,
    ) -> Poll<Refusal> {
        loop {
            ready!(self.recheck.as_mut().poll(context));
            if let Err(refusal) = check() {
                return Poll::Ready(refusal);
            }
            self.recheck.as_mut().reset(Instant::now() + RECHECK_INTERVAL);
        }
    }
}
