//! One HTTP/2 request, from its head to the end of its reply.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{HeaderMap, Method, Request, StatusCode};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::request_body::{self, H2RequestBody};
use super::response::{response, send};
use super::send_budget::{Chunk, SendBudget};
use crate::message::{Head, RequestTarget};
use crate::proxy::{AfterResponse, ProxyError, ProxyResponse};
use crate::response::ApiError;
use crate::server::dispatch::ConnectionContext;

/// Some clients lose a refusal if the reset that stops their upload comes right behind it.
const UNWANTED_UPLOAD: Duration = Duration::from_secs(1);

pub enum Ended {
    Usually,
    /// The caller lost the right.
    CutOff,
}

pub async fn serve(
    session: Arc<ConnectionContext>,
    send_budget: Arc<SendBudget>,
    (request, target): (Request<RecvStream>, Option<Bytes>),
    mut responder: SendResponse<Chunk>,
) -> Ended {
    let (parts, incoming) = request.into_parts();
    let mut head = Head::from(&parts);
    drop(parts);
    let asked_for_head = head.method == Method::HEAD;
    let length = head.headers.text("content-length").and_then(|length| length.parse().ok());
    let (on_first_read, body_is_wanted) =
        head.headers.lists("expect", "100-continue").then(oneshot::channel).unzip();
    let (body, returned) = H2RequestBody::open(incoming, length, on_first_read);

    let reply = match target
        .filter(|target| target.starts_with(b"/") && target.iter().all(|&byte| byte > b' ' && byte != 0x7f))
    {
        Some(target) => {
            head.target = RequestTarget::new(&target);
            // Boxed, so that a reply that streams for hours does not keep its room.
            await_reply(
                Box::pin(async { session.handle(head, body).reply().await }),
                body_is_wanted,
                &mut responder,
            )
            .await
        }
        None => {
            let problem = ApiError::invalid(
                "The request target must be a path of up to 64 KiB, without blanks or control characters.",
            );
            session.log_unreadable(&problem.message);
            drop(body);
            Some(problem.into())
        }
    };
    let Some(ProxyResponse { head, body, mut guard, after }) = reply else { return Ended::Usually };
    let outcome = match send(head, body, asked_for_head, guard.as_ref(), &send_budget, &mut responder).await {
        Err(ProxyError::ClosedDuringResponse) if send_budget.has_timed_out() => Err(ProxyError::WriteTimeout),
        outcome => outcome,
    };
    if let Some(guard) = &mut guard {
        guard.end(outcome.as_ref().err());
    }

    if matches!(outcome, Err(ProxyError::Revoked(_))) || matches!(after, AfterResponse::Abort) {
        return Ended::CutOff;
    }
    // An upload may go on after its reply.
    if let Some(returned) = returned
        && let Ok(rest) = returned.await
    {
        let _ = timeout(UNWANTED_UPLOAD, request_body::discard(rest)).await;
    }
    Ended::Usually
}

/// `None` if the client cancels first. A request that is cancelled already is not even begun.
async fn await_reply(
    mut reply: impl Future<Output = ProxyResponse> + Unpin,
    mut body_is_wanted: Option<oneshot::Receiver<()>>,
    responder: &mut SendResponse<Chunk>,
) -> Option<ProxyResponse> {
    poll_fn(|context| {
        if responder.poll_reset(context).is_ready() {
            return Poll::Ready(None);
        }
        if let Some(Poll::Ready(heard)) = body_is_wanted.as_mut().map(|wanted| Pin::new(wanted).poll(context))
        {
            body_is_wanted = None;
            if heard.is_ok() {
                let _ = responder.send_informational(response(StatusCode::CONTINUE, HeaderMap::new()));
            }
        }
        Pin::new(&mut reply).poll(context).map(Some)
    })
    .await
}
