//! A CONNECT tunnel (RFC 9110 §9.3.6) through `HTTPS_PROXY`, for the extensions' requests.
//!
//! hyper-util's `Tunnel` is not used: it accepts only 200 instead of any 2xx, and hides the status of a failure.

use std::env;

use http::Uri;
use hyper_util::client::proxy::matcher::Matcher;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{NetError, Socket, dial};
use crate::message::BaseUrl;

const MAX_HEAD_SIZE: usize = 8192;

/// Opens a tunnel to `url`'s host and port, without TLS. Returns `None` if no proxy applies to `url`.
pub async fn open(url: &BaseUrl) -> Result<Option<Socket>, NetError> {
    let setting = env_var("HTTPS_PROXY");
    let target: Uri = url.origin().parse().unwrap_or_default();
    let intercept =
        |proxy: &str, no_proxy: &str| Matcher::builder().https(proxy).no(no_proxy).build().intercept(&target);
    // NO_PROXY is tested with a placeholder proxy, so that an invalid HTTPS_PROXY is an error and not a bypass.
    if setting.is_empty() || url.is_loopback() || intercept("http://proxy", &env_var("NO_PROXY")).is_none() {
        return Ok(None);
    }
    let invalid_setting = || NetError::Other("HTTPS_PROXY must be a URL like http://proxy:3128");
    let proxy = intercept(&setting, "").ok_or_else(invalid_setting)?;
    let Ok(address @ BaseUrl { https: false, .. }) = BaseUrl::parse(&proxy.uri().to_string()) else {
        return Err(invalid_setting());
    };
    let mut socket = dial(&address, None).await.map_err(|error| NetError::Proxy(error.to_string()))?;

    let authority = format!("{}:{}", url.authority.host(), url.address().1);
    let mut request = format!("CONNECT {authority} HTTP/1.1\r\nHost: {authority}\r\n").into_bytes();
    if let Some(credentials) = proxy.basic_auth() {
        request.extend([b"Proxy-Authorization: ", credentials.as_bytes(), b"\r\n"].concat());
    }
    socket.write_all(&[&request[..], b"\r\n"].concat()).await?;
    // Read byte by byte, because everything after the head belongs to the tunnel.
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") && head.len() < MAX_HEAD_SIZE {
        head.push(socket.read_u8().await.map_err(|_| NetError::Proxy("the proxy hung up".into()))?);
    }
    let status = String::from_utf8_lossy(&head).split_whitespace().nth(1).and_then(|code| code.parse().ok());
    match status.unwrap_or(0u16) {
        200..300 => Ok(Some(socket)),
        status => Err(NetError::Proxy(format!("the proxy responded with status {status}"))),
    }
}

/// The first non-empty value of the variable in upper or lower case.
fn env_var(name: &str) -> String {
    let read = |name: &str| env::var(name).ok().filter(|value| !value.is_empty());
    read(name).or_else(|| read(&name.to_lowercase())).unwrap_or_default()
}
