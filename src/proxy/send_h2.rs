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

use super::error::UpstreamError;
use super::h2_bodies::{H2ResponseBody, Upload};
use super::h2_connection::H2Connection;
use super::request::{AttemptError, UpstreamRequest};
use super::{AfterResponse, ProxyError, ProxyRequest, ProxyResponse, TransferGuard};
use crate::auth::TransferKind;
use crate::config::Endpoint;
use crate::http1::ResponseHead;
use crate::message::Head;

/// What `http::Uri` refuses. The decision reads each the same whether it is escaped or not.
const NOT_IN_URI: &AsciiSet = &CONTROLS.add(b'"').add(b'<').add(b'>').add(b'`');

impl ProxyRequest {
    pub(super) async fn over_http2(&mut self) -> Result<ProxyResponse, AttemptError> {
        let mut shared = self.guard.proxy.pool.join(&self.backend);
        loop {
            let is_reused = shared.is_some();
            let connection = match shared.take() {
                Some(connection) => connection,
                None => self.open().await.map_err(AttemptError::before_sending)?,
            };
            match self.call(Arc::new(connection)).await {
                Err(AttemptError { may_resend: true, .. }) if is_reused => {}
                outcome => return outcome,
            }
        }
    }

    async fn open(&mut self) -> Result<H2Connection, ProxyError> {
        let pool = &self.guard.proxy.pool;
        let connection =
            H2Connection::open(&self.backend, pool.descriptor(&self.guard.resources.fd_quota)?).await?;
        pool.fd_quota(&connection);
        self.guard.check().map_err(ProxyError::Revoked).map(|()| connection)
    }

    async fn call(&mut self, connection: Arc<H2Connection>) -> Result<ProxyResponse, AttemptError> {
        let UpstreamRequest::Http2(request) = &mut self.request else {
            unreachable!("a service has one protocol")
        };
        let (head, body) = &mut **request;
        let (has_body, request) = (!body.is_end_stream(), compose(head, body, &self.backend.endpoint));
        let begun = async {
            let request = request.map_err(|_| UpstreamError::Unsendable)?;
            let sent = async { connection.sender.clone().ready().await?.send_request(request, !has_body) };
            Ok(sent.await.inspect_err(|_| connection.retire())?)
        };
        let (response, stream) =
            TransferGuard::guard(Some(&self.guard), begun).await.map_err(AttemptError::before_sending)?;
        let upload = if has_body {
            Some(Upload::start(mem::take(body), stream, connection.clone(), &self.guard).await)
        } else {
            None
        };

        let response = TransferGuard::guard(Some(&self.guard), final_head(response, upload.as_ref()))
            .await
            .map_err(|failure| {
            let ProxyError::Upstream(UpstreamError::Http2(error)) = &failure else {
                return AttemptError { failure, may_resend: false };
            };
            let (has_died, was_declined) =
                (error.is_io() || error.is_go_away(), error.reason() == Some(Reason::REFUSED_STREAM));
            if has_died {
                connection.retire();
            }
            AttemptError { failure, may_resend: !has_body && (was_declined || (has_died && self.may_repeat)) }
        })?;
        let (parts, stream) = response.into_parts();
        let mut head = ResponseHead { status: parts.status, reason: None, headers: (&parts.headers).into() };
        // h2 holds the upstream to it.
        let remaining = head
            .headers
            .text("content-length")
            .and_then(|length| length.parse().ok())
            .filter(|_| !self.asked_for_head);
        let guard = self.accept(
            &mut head,
            if remaining.is_some() { TransferKind::Bounded } else { TransferKind::Streaming },
        );
        let mut download = H2ResponseBody { stream, remaining, upload, _seat: connection };
        if download.is_end_stream() {
            download.let_upload_finish();
        }
        Ok(ProxyResponse {
            head,
            body: Body::new(download),
            guard: Some(guard),
            after: AfterResponse::Continue,
        })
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
) -> Result<http::Response<RecvStream>, ProxyError> {
    response.await.map_err(|error| upload.and_then(Upload::failure).unwrap_or_else(|| error.into()))
}
