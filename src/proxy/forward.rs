//! Sends a request upstream, with failover, until the response head arrives.

use super::request::AttemptError;
use super::{ProxyError, ProxyRequest, ProxyResponse, TransferGuard};
use crate::http1::yield_batch;
use crate::pipeline::Pipeline;

impl ProxyRequest {
    /// Waits for the response head without a timeout, unless the permit is revoked.
    ///
    /// A request may race with a closing connection or a dying upstream. If no byte of it was sent, it goes to another
    /// backend. Otherwise it may have run, and is retried only if it is idempotent.
    pub async fn run(&mut self) -> ProxyResponse {
        yield_batch().await;
        loop {
            let attempt = if self.backend.endpoint.speaks_http2 {
                Box::pin(self.send_h2()).await
            } else {
                self.send_h1().await
            };
            match attempt {
                Ok(mut response) => {
                    if response.guard.is_some() && Pipeline::changes_response(&self.guard.permit) {
                        let TransferGuard { proxy, permit, .. } = &self.guard;
                        let ProxyResponse { head, body, .. } = &mut response;
                        proxy.pipeline.finalize_response(permit, &mut head.headers, body);
                    }
                    return response;
                }
                Err(AttemptError { may_resend: true, .. }) if self.fail_over() => {
                    if let Err(reason) = self.guard.check() {
                        return self.fail(&ProxyError::Revoked(reason));
                    }
                }
                Err(AttemptError { failure, .. }) => return self.fail(&failure),
            }
        }
    }
}
