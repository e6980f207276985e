//! The way out through `HTTPS_PROXY`, for the features' own requests.

use std::env;

use http::Uri;
use hyper_util::client::proxy::matcher::Matcher;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{NetError, Socket, dial};
use crate::message::BaseUrl;

const MAX_HEAD_SIZE: usize = 8192;

/// A connection to `url`'s port, with no TLS on it yet. `None` if the environment names no proxy for it.
pub async fn open(url: &BaseUrl) -> Result<Option<Socket>, NetError> {
    let variable = |name: &str| {
        [name.to_owned(), name.to_lowercase()]
            .iter()
            .find_map(|name| env::var(name).ok().filter(|value| !value.is_empty()))
            .unwrap_or_default()
    };
    let (setting, target) = (variable("HTTPS_PROXY"), url.origin().parse::<Uri>().unwrap_or_default());
    let through =
        |proxy: &str, except: &str| Matcher::builder().https(proxy).no(except).build().intercept(&target);
    // With any proxy at all, so that a setting that cannot be read is an error, and no way around it.
    if setting.is_empty() || url.is_loopback() || through("http://proxy", &variable("NO_PROXY")).is_none() {
        return Ok(None);
    }
    let unusable = || NetError::Unusable("HTTPS_PROXY must be a URL like http://proxy:3128");
    let proxy = through(&setting, "").ok_or_else(unusable)?;
    let address = BaseUrl::parse(&proxy.uri().to_string())
        .ok()
        .filter(|address| !address.https)
        .ok_or_else(unusable)?;
    let mut socket = dial(&address, None).await.map_err(|error| NetError::Proxy(error.to_string()))?;

    let place = format!("{}:{}", url.authority.host(), url.address().1);
    let mut request = format!("CONNECT {place} HTTP/1.1\r\nHost: {place}\r\n").into_bytes();
    if let Some(credentials) = proxy.basic_auth() {
        request.extend([b"Proxy-Authorization: ", credentials.as_bytes(), b"\r\n"].concat());
    }
    socket.write_all(&[&request[..], b"\r\n"].concat()).await?;
    // A byte at a time, since what follows the head is not ours to read.
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") && head.len() < MAX_HEAD_SIZE {
        head.push(socket.read_u8().await.map_err(|_| NetError::Proxy("it closed the connection".into()))?);
    }
    match String::from_utf8_lossy(&head)
        .split_whitespace()
        .nth(1)
        .and_then(|status| status.parse::<u16>().ok())
    {
        Some(200..300) => Ok(Some(socket)),
        status => Err(NetError::Proxy(format!("it answers {}", status.unwrap_or_default()))),
    }
}
