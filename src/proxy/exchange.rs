//! One request and its reply on a connection to the upstream. Both may be under way at once.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use bytes::Bytes;

use super::body::Feed;
use super::connection::Connection;
use super::failure::Failure;
use crate::http1::{Decoder, Framing, Outgoing, ParsedReply, ReadError, Reader, SendError, Writer};

pub struct Exchange {
    pub connection: Box<Connection>,
    upload: Upload,
}

enum Upload {
    Going(Outgoing),
    Done,
    /// The upstream stopped taking it. It may have said why, in a reply.
    Refused,
}

impl Exchange {
    pub fn new(connection: Box<Connection>, request: Outgoing) -> Self {
        Self { connection, upload: Upload::Going(request) }
    }

    /// Sends the request until the head of its reply has come.
    pub fn poll_head(&mut self, context: &mut Context<'_>) -> Poll<Result<ParsedReply, Failure>> {
        // A fast upload uses up the task's turn, and a refusal of it would never be read.
        if matches!(&self.upload, Upload::Going(request) if request.has_begun())
            && let Poll::Ready(head) = self.poll_final_head(context)
        {
            return Poll::Ready(head);
        }
        let _ = self.upload.poll(context, &mut self.connection.writer)?;
        self.poll_final_head(context)
    }

    fn poll_final_head(&mut self, context: &mut Context<'_>) -> Poll<Result<ParsedReply, Failure>> {
        loop {
            let head: ParsedReply = ready!(self.connection.reader.poll_head(context))?;
            if !head.is_interim() {
                return Poll::Ready(Ok(head));
            }
        }
    }

    /// After a failure: the request, if none of it left, which alone makes it safe to send again.
    pub fn into_unsent(self) -> Option<Outgoing> {
        match self.upload {
            Upload::Going(request) if !request.has_begun() => Some(request),
            _ => None,
        }
    }

    pub fn is_uploaded(&self) -> bool {
        matches!(self.upload, Upload::Done)
    }

    /// The reply's body, if that is all that was left to do.
    pub fn take_whole_body(&mut self, framing: Framing) -> Option<Bytes> {
        if self.is_uploaded() { self.connection.reader.take_whole_body(framing) } else { None }
    }

    /// Carries the rest of both bodies. Gives the connection back if both were complete.
    pub async fn finish(mut self, framing: Framing, feed: Feed) -> Option<Box<Connection>> {
        let Connection { reader, writer, .. } = &mut *self.connection;
        let mut upload = |context: &mut Context<'_>| self.upload.poll(context, writer);
        tokio::select! {
            Err(_) = poll_fn(&mut upload) => return None,
            is_complete = download(reader, framing, feed) => is_complete?,
        }
        // An upstream may reply early and read on, but a stalled upload must not outlast its connection.
        tokio::select! {
            biased;
            uploaded = poll_fn(upload) => uploaded.ok()?,
            () = poll_fn(|context| reader.poll_disturbed(context)) => return None,
        }
        (self.is_uploaded() && framing != Framing::UntilClose).then_some(self.connection)
    }
}

/// `None` if either side broke off.
async fn download(reader: &mut Reader, framing: Framing, feed: Feed) -> Option<()> {
    let mut decoder = Decoder::new(framing);
    loop {
        let frame = tokio::select! {
            biased;
            frame = poll_fn(|context| reader.poll_frame(context, &mut decoder)) => frame.ok()?,
            () = feed.closed() => return None,
        };
        if frame.is_none() {
            // A client that was told the length does not wait for this.
            let _ = feed.send(None).await;
            return Some(());
        }
        feed.send(frame).await.ok()?;
    }
}

impl Upload {
    fn poll(&mut self, context: &mut Context<'_>, writer: &mut Writer) -> Poll<Result<(), Failure>> {
        if let Self::Going(request) = self {
            *self = match ready!(request.poll_send(context, writer)) {
                Ok(()) => Self::Done,
                Err(SendError::Body) => return Poll::Ready(Err(Failure::RequestBody)),
                Err(SendError::Io(_)) if request.has_begun() => Self::Refused,
                Err(SendError::Io(error)) => return Poll::Ready(Err(ReadError::Io(error).into())),
            };
        }
        Poll::Ready(Ok(()))
    }
}
