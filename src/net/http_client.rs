//! A one-shot HTTP client for the extensions' requests to identity providers, ACME servers and the like.

use std::sync::Arc;

use http::header::{HOST, USER_AGENT};
use http::{HeaderValue, Request, Response};
use http_body_util::{BodyExt, Limited};
use rustls::ClientConfig;
use tokio::time::timeout;

use super::socket::{CLIENT_TIMEOUT, http1_handshake, tls_connect};
use super::{NetError, connect, https_proxy};
use crate::message::BaseUrl;

/// Sends a request to an absolute URL and buffers a response body of at most `limit` bytes. Times out after 10 s
/// and does not follow redirects.
pub async fn fetch(
    request: Request<Vec<u8>>,
    tls: Option<&Arc<ClientConfig>>,
    limit: usize,
) -> Result<Response<Vec<u8>>, NetError> {
    let (mut head, body) = request.into_parts();
    let origin =
        head.uri.scheme().zip(head.uri.authority()).map(|(scheme, host)| format!("{scheme}://{host}"));
    let url = BaseUrl::parse(&origin.unwrap_or_default()).map_err(NetError::Other)?;
    head.uri = head.uri.path_and_query().cloned().map_or_else(http::Uri::default, Into::into);
    head.headers.extend(HeaderValue::from_str(url.authority.as_str()).ok().map(|host| (HOST, host)));
    head.headers
        .insert(USER_AGENT, HeaderValue::from_static(concat!("tokengate/", env!("CARGO_PKG_VERSION"))));

    let exchange = async {
        let mut sender = match https_proxy::open(&url).await? {
            Some(tunnel) => http1_handshake(tls_connect(tunnel, &url, tls).await?).await?,
            None => connect(&url, tls).await?,
        };
        let (head, body) = sender.send_request(Request::from_parts(head, body.into())).await?.into_parts();
        let body = Limited::new(body, limit).collect().await;
        let body = body.map_err(|_| NetError::Other("the response is too large or truncated"))?;
        Ok(Response::from_parts(head, body.to_bytes().into()))
    };
    timeout(CLIENT_TIMEOUT, exchange).await.map_err(|_| NetError::Timeout)?
}
