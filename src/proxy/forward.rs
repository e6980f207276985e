//! A request's way to the upstream, up to the head of its reply.

use super::errand::Miss;
use super::{Errand, Failure, Reply};
use crate::http1::wait_for_others;

impl Errand {
    /// Waits for as long as that takes and the permit holds.
    ///
    /// A request may cross the closing of a connection, or the death of its upstream. It then goes to another if none
    /// of it had left. Otherwise there is no telling whether it ran, and it is sent again only if it may be repeated.
    pub async fn run(&mut self) -> Reply {
        wait_for_others().await;
        loop {
            let attempt = if self.endpoint.speaks_http2 {
                Box::pin(self.over_http2()).await
            } else {
                self.over_http1().await
            };
            match attempt {
                Ok(reply) => return reply,
                Err(Miss { may_resend: true, .. }) if self.turn_to_another() => {
                    if let Err(refusal) = self.passage.check() {
                        return self.fail(&Failure::Lapsed(refusal));
                    }
                }
                Err(Miss { failure, .. }) => return self.fail(&failure),
            }
        }
    }
}
