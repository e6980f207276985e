//! One request and its reply on a connection to the upstream. Both may be under way at once.

use std::task::{Context, Poll, ready};

use bytes::Bytes;

use super::connection::Connection;
use super::{IdleTimeout, ProxyError};
use crate::http1::{Encoder, Framing, ParsedResponse, ReadError, SendError};

pub struct Exchange {
    pub connection: Box<Connection>,
    pub request: Encoder,
    upload: Upload,
    /// Runs while the client owes more of the request. Any part of the reply also counts as progress.
    pub idle_timeout: IdleTimeout,
}

#[derive(PartialEq)]
enum Upload {
    Going,
    OkResponse,
    /// The upstream stopped taking it. It may have said why, in a reply.
    Denied,
}

impl Exchange {
    pub fn new(connection: Box<Connection>, request: Encoder) -> Self {
        Self { connection, request, upload: Upload::Going, idle_timeout: IdleTimeout::default() }
    }

    /// Sends the request until the head of its reply has come.
    pub fn poll_head(&mut self, context: &mut Context<'_>) -> Poll<Result<ParsedResponse, ProxyError>> {
        // A fast upload uses up the task's turn, and a refusal of it would never be read.
        if self.is_uploading()
            && self.request.sent() > 0
            && let Poll::Ready(head) = self.poll_final_head(context)
        {
            return Poll::Ready(head);
        }
        let _ = self.poll_upload(context)?;
        self.poll_final_head(context)
    }

    fn poll_final_head(&mut self, context: &mut Context<'_>) -> Poll<Result<ParsedResponse, ProxyError>> {
        loop {
            let head: ParsedResponse = ready!(self.connection.reader.poll_head(context))?;
            if !head.is_interim() {
                return Poll::Ready(Ok(head));
            }
        }
    }

    pub fn poll_upload(&mut self, context: &mut Context<'_>) -> Poll<Result<(), ProxyError>> {
        if !self.is_uploading() {
            return Poll::Ready(Ok(()));
        }
        let before = self.request.sent();
        let outcome = self.request.poll_send(context, &mut self.connection.writer);
        if self.request.sent() != before {
            self.idle_timeout.note_progress();
        }
        self.upload = match outcome {
            Poll::Pending if self.request.awaits_body() => {
                return self.idle_timeout.poll_expired(context).map(|()| Err(ProxyError::ReadTimeout));
            }
            Poll::Pending => return Poll::Pending,
            Poll::Ready(Ok(())) => Upload::OkResponse,
            Poll::Ready(Err(SendError::Body(error))) => {
                return Poll::Ready(Err(ProxyError::RequestBody(error)));
            }
            Poll::Ready(Err(SendError::Io(_))) if self.request.sent() > 0 => Upload::Denied,
            Poll::Ready(Err(SendError::Io(error))) => return Poll::Ready(Err(ReadError::Io(error).into())),
        };
        Poll::Ready(Ok(()))
    }

    pub fn is_uploading(&self) -> bool {
        self.upload == Upload::Going
    }

    pub fn is_uploaded(&self) -> bool {
        self.upload == Upload::OkResponse
    }

    /// The reply's body, if that is all that was left to do.
    pub fn take_whole_body(&mut self, framing: Framing) -> Option<Bytes> {
        if self.is_uploading() { None } else { self.connection.reader.take_whole_body(framing) }
    }
}
