//! Finding a running gate, and calling it.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use http::{HeaderValue, Method, Request, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use serde_json::Value;

use super::options::Server;
use super::{ApiArgs, CliError};
use crate::auth::Mount;
use crate::config::{Config, ConfigLoader, Endpoint, Sections, TlsConfigCache, parse_bearer};
use crate::message::BaseUrl;
use crate::net::{NetError, connect};
use crate::util::read_text;

const MAX_JSON_SIZE: usize = 128 * 1024 * 1024;

pub const NO_TOKEN: &str = "no token was sent; set TOKENGATE_TOKEN, or use --token-file";

pub struct ApiClient {
    pub endpoint: Endpoint,
    pub mount: String,
    pub bearer: Option<HeaderValue>,
}

impl ApiClient {
    /// For `client` and its subcommands: the same as [`find`](Self::find), with the token.
    pub fn from_args(sections: &Sections, args: &ApiArgs) -> Result<Self, CliError> {
        let token = match &args.token_file {
            Some(path) => Some(read(path)?),
            None => args.token.clone().filter(|token| !token.trim().is_empty()),
        };
        let bearer = token.as_deref().map(parse_bearer).transpose().map_err(CliError::bad_input)?;
        Ok(Self { bearer, ..Self::find(sections, &args.server)? })
    }

    pub fn find(sections: &Sections, server: &Server) -> Result<Self, CliError> {
        let (url, mount) = match server.server.as_deref().filter(|url| !url.is_empty()) {
            Some(url) => (url.to_owned(), String::new()),
            None => {
                // A gate runs on after refusing a broken file, so that is no reason to give up.
                let environment = ConfigLoader::new().environment();
                let with_file =
                    server.file.found().and_then(|path| environment.clone().file(path).load(sections).0.ok());
                let config = with_file.map_or_else(|| environment.load(sections).0, Ok)?;
                (
                    local_url(&config),
                    if config.server.tls.is_some() { Mount::home(&config) } else { Mount::plain(&config) }
                        .mount
                        .to_owned(),
                )
            }
        };
        let url =
            BaseUrl::parse(&url).map_err(|problem| CliError::bad_input(format!("--server: {problem}")))?;
        let ca_pem = server.ca_file.as_deref().map(read).transpose()?;
        let endpoint = Endpoint::new(url, ca_pem.as_deref(), false, &mut TlsConfigCache::default())
            .map_err(CliError::bad_input)?;
        Ok(Self { endpoint, mount: server.mount.clone().unwrap_or(mount), bearer: None })
    }

    /// Calls one of the gate's own routes.
    pub async fn call(&self, method: Method, route: &str, body: Option<Value>) -> Result<Value, CliError> {
        let body = self.send(method, &format!("{}{route}", self.mount.trim_end_matches('/')), body).await?;
        read_json(body)
            .await
            .ok_or_else(|| CliError::new(format!("{} did not answer as a tokengate does", self.endpoint.url)))
    }

    /// Redirects are not followed, so the token goes nowhere but to the server that was named.
    pub async fn send(&self, method: Method, path: &str, body: Option<Value>) -> Result<Incoming, CliError> {
        let url = &self.endpoint.url;
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{}{path}", url.path))
            .header(HOST, &self.endpoint.host);
        if let Some(bearer) = &self.bearer {
            request = request.header(AUTHORIZATION, bearer);
        }
        if body.is_some() {
            request = request.header(CONTENT_TYPE, "application/json");
        }
        let body: Full<Bytes> = body.map(|json| json.to_string()).unwrap_or_default().into();
        let request = request
            .body(body)
            .map_err(|_| CliError::bad_input("the path has characters that need %-escapes"))?;

        let exchange =
            async { Ok(connect(url, self.endpoint.tls.as_ref()).await?.send_request(request).await?) };
        let response = exchange.await.map_err(|error: NetError| CliError::new(format!("{url}: {error}")))?;
        let (status, body): (StatusCode, Incoming) = (response.status(), response.into_body());
        if status.is_success() {
            return Ok(body);
        }
        if status == StatusCode::UNAUTHORIZED && self.bearer.is_none() {
            return Err(CliError::new(format!("{url} answered {status}: {NO_TOKEN}")));
        }
        let problem = read_json(body).await.unwrap_or_default();
        let reason = problem["message"]
            .as_str()
            .map(|message| format!(": {}", message.replace(char::is_control, " ")));
        Err(CliError::new(format!("{url} answered {status}{}", reason.unwrap_or_default())))
    }
}

/// Where a gate with this config listens, for this machine.
pub fn local_address(config: &Config) -> SocketAddr {
    let mut address = config.server.listen;
    if address.ip().is_unspecified() {
        let (v4, v6) = (Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into());
        address.set_ip(if address.is_ipv4() { v4 } else { v6 });
    }
    address
}

/// Over TLS only the gate's public name fits the certificate.
fn local_url(config: &Config) -> String {
    let address = local_address(config);
    match (&config.server.tls, &config.server.public_url) {
        (None, _) => format!("http://{address}"),
        (Some(_), None) => format!("https://{address}"),
        (Some(_), Some(public)) => public.to_string(),
    }
}

async fn read_json(body: Incoming) -> Option<Value> {
    serde_json::from_slice(&Limited::new(body, MAX_JSON_SIZE).collect().await.ok()?.to_bytes()).ok()
}

pub fn read(path: &Path) -> Result<String, CliError> {
    let (text, _) = read_text(std::fs::File::open(path))
        .map_err(|problem| CliError::bad_input(format!("{}: {problem}", path.display())))?;
    Ok(text.to_string())
}

pub fn block_on<T>(work: impl Future<Output = Result<T, CliError>>) -> Result<T, CliError> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
