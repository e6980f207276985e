//! A request's way to the upstream, up to the head of its reply.

use super::request::AttemptError;
use super::{ProxyError, ProxyRequest, ProxyResponse, TransferGuard};
use crate::http1::yield_batch;
use crate::pipeline::Pipeline;

impl ProxyRequest {
    /// Waits for as long as that takes and the permit holds.
    ///
    /// A request may cross the closing of a connection, or the death of its upstream. It then goes to another if none
    /// of it had left. Otherwise there is no telling whether it ran, and it is sent again only if it may be repeated.
    pub async fn run(&mut self) -> ProxyResponse {
        yield_batch().await;
        loop {
            let attempt = if self.backend.endpoint.speaks_http2 {
                Box::pin(self.over_http2()).await
            } else {
                self.over_http1().await
            };
            match attempt {
                Ok(mut response) => {
                    if response.guard.is_some() && Pipeline::changes_response(&self.guard.permit) {
                        let TransferGuard { proxy, permit, .. } = &self.guard;
                        proxy.pipeline.finalize_response(
                            permit,
                            &mut response.head.headers,
                            &mut response.body,
                        );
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
