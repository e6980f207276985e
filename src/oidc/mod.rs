//! The client side of OpenID Connect, and of Logto's Management API. Knows nothing of cookies or roles.

mod claims;
mod discovery;
pub mod logto;
mod tokens;

use std::sync::Arc;
use std::time::Instant;

use http::{Request, Response};
use serde_json::Value;
use tokio::sync::Mutex;

pub use self::claims::Claims;
use self::discovery::{Discovered, Keys};
pub use self::tokens::{Flow, Vouched};
use crate::config::OidcConfig;
use crate::net::{self, NetError};

const LARGEST_REPLY: usize = 4 * 1024 * 1024;

/// Each message is a sentence for the person at the browser, who may well be the operator.
#[derive(Clone, Debug, thiserror::Error)]
pub enum OidcError {
    #[error("The sign-in provider cannot be reached: {0}.")]
    Unreachable(String),
    #[error("The sign-in provider did not answer within 10 s.")]
    Timeout,
    #[error("{0}")]
    Misconfigured(String),
    /// The code or refresh token is no good.
    #[error("The provider refused this sign-in: it was used already, has expired, or was revoked.")]
    GrantRefused,
    #[error("The provider's ID token was refused: {0}.")]
    BadIdToken(String),
}

impl From<NetError> for OidcError {
    fn from(error: NetError) -> Self {
        if matches!(error, NetError::Timeout) { Self::Timeout } else { Self::Unreachable(error.to_string()) }
    }
}

/// One provider, with what has been fetched from it. Nothing is fetched until somebody signs in.
pub struct Provider {
    pub config: Arc<OidcConfig>,
    discovered: Cache<Result<Arc<Discovered>, OidcError>>,
    keys: Cache<Keys>,
    /// Here the time is when it ends.
    management_token: Cache<String>,
}

impl Provider {
    pub fn new(config: Arc<OidcConfig>) -> Arc<Self> {
        Arc::new(Self {
            config,
            discovered: Mutex::default(),
            keys: Mutex::default(),
            management_token: Mutex::default(),
        })
    }

    /// For the `openidconnect` crate, which needs a future that borrows nothing.
    fn http_client(&self) -> impl Fn(Request<Vec<u8>>) -> Fetch + use<> {
        let config = self.config.clone();
        move |request| {
            let config = config.clone();
            Box::pin(async move { Ok(net::fetch(request, config.tls.as_ref(), LARGEST_REPLY).await?) })
        }
    }

    /// The status, and the body if it is JSON.
    async fn call(&self, request: http::request::Builder, body: Vec<u8>) -> Result<(u16, Value), OidcError> {
        let request = request.header(http::header::ACCEPT, "application/json").body(body);
        let request = request.map_err(|_| {
            OidcError::Misconfigured("The provider gave a URL or token that cannot be used.".to_owned())
        })?;
        let response = self.http_client()(request).await?;
        Ok((response.status().as_u16(), serde_json::from_slice(response.body()).unwrap_or_default()))
    }
}

/// A value and when it was fetched.
type Cache<T> = Mutex<Option<(Instant, T)>>;

type Fetch = std::pin::Pin<Box<dyn Future<Output = Result<Response<Vec<u8>>, OidcError>> + Send>>;
