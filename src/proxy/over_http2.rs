//! One attempt at a request, with an upstream that speaks HTTP/2. Both bodies may flow at once, as gRPC needs.

use std::borrow::Cow;
use std::mem;
use std::sync::Arc;

use axum::body::Body;
use h2::client::ResponseFuture;
use h2::{Reason, RecvStream};
use http::Uri;
use http::header::CONTENT_LENGTH;
use http_body::Body as _;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::errand::{Miss, Request};
use super::http2_bodies::{Download, Upload};
use super::multiplexed::Multiplexed;
use super::{Errand, Failure, Passage, Reply, Sequel, UpstreamError};
use crate::config::Endpoint;
use crate::decision::Span;
use crate::http1::ReplyHead;
use crate::message::Head;

/// What `http::Uri` refuses. The decision reads each the same whether it is escaped or not.
const NOT_IN_URI: &AsciiSet = &CONTROLS.add(b'"').add(b'<').add(b'>').add(b'`');

impl Errand {
    pub(super) async fn over_http2(&mut self) -> Result<Reply, Miss> {
        let mut shared = self.passage.proxy.pool.join(&self.endpoint);
        loop {
            let is_reused = shared.is_some();
            let connection = match shared.take() {
                Some(connection) => connection,
                None => self.open().await.map_err(Miss::before_sending)?,
            };
            match self.call(Arc::new(connection)).await {
                Err(Miss { may_resend: true, .. }) if is_reused => {}
                outcome => return outcome,
            }
        }
    }

    async fn open(&mut self) -> Result<Multiplexed, Failure> {
        let pool = &self.passage.proxy.pool;
        let connection =
            Multiplexed::open(&self.endpoint, pool.descriptor(&self.passage.held.share)?).await?;
        pool.share(&connection);
        self.passage.check().map_err(Failure::Lapsed).map(|()| connection)
    }

    async fn call(&mut self, connection: Arc<Multiplexed>) -> Result<Reply, Miss> {
        let Request::Http2(request) = &mut self.request else { unreachable!("a service has one protocol") };
        let (head, body) = &mut **request;
        let (has_body, request) = (!body.is_end_stream(), compose(head, body, &self.endpoint));
        let begun = async {
            let request = request.map_err(|_| UpstreamError::Unsendable)?;
            let sent = async { connection.sender.clone().ready().await?.send_request(request, !has_body) };
            Ok(sent.await.inspect_err(|_| connection.retire())?)
        };
        let (response, stream) =
            Passage::guard(Some(&self.passage), begun).await.map_err(Miss::before_sending)?;
        let upload = if has_body {
            Some(Upload::start(mem::take(body), stream, connection.clone(), &self.passage).await)
        } else {
            None
        };

        let response = Passage::guard(Some(&self.passage), final_head(response, upload.as_ref()))
            .await
            .map_err(|failure| {
                let Failure::Upstream(UpstreamError::Http2(error)) = &failure else {
                    return Miss { failure, may_resend: false };
                };
                let (has_died, was_declined) =
                    (error.is_io() || error.is_go_away(), error.reason() == Some(Reason::REFUSED_STREAM));
                if has_died {
                    connection.retire();
                }
                Miss { failure, may_resend: !has_body && (was_declined || (has_died && self.may_repeat)) }
            })?;
        let (parts, stream) = response.into_parts();
        let mut head = ReplyHead { status: parts.status, reason: None, headers: (&parts.headers).into() };
        // h2 holds the upstream to it.
        let remaining = head
            .headers
            .text("content-length")
            .and_then(|length| length.parse().ok())
            .filter(|_| !self.asked_for_head);
        let passage = self.accept(&mut head, if remaining.is_some() { Span::Call } else { Span::OpenEnded });
        let mut download = Download { stream, remaining, upload, _seat: connection };
        if download.is_end_stream() {
            download.let_upload_finish();
        }
        Ok(Reply { head, body: Body::new(download), passage: Some(passage), sequel: Sequel::Usual })
    }
}

fn compose(head: &Head, body: &Body, endpoint: &Endpoint) -> Result<http::Request<()>, http::Error> {
    let uri = Uri::builder()
        .scheme(if endpoint.url.https { "https" } else { "http" })
        .authority(head.headers.get("host").unwrap_or_default())
        .path_and_query(
            [&endpoint.url.path, &*Cow::from(percent_encode(head.target.as_bytes(), NOT_IN_URI))].concat(),
        );
    let mut request = http::Request::builder().method(head.method.clone()).uri(uri.build()?).body(())?;
    let headers = request.headers_mut();
    *headers =
        head.headers.to_map_without(|name| matches!(name, b"host" | b"connection" | b"content-length"));
    if let Some(length) = body.size_hint().exact().filter(|_| head.headers.has("content-length")) {
        let _ = headers.try_insert(CONTENT_LENGTH, length.into());
    }
    Ok(request)
}

async fn final_head(
    response: ResponseFuture,
    upload: Option<&Upload>,
) -> Result<http::Response<RecvStream>, Failure> {
    response.await.map_err(|error| upload.and_then(Upload::failure).unwrap_or_else(|| error.into()))
}
