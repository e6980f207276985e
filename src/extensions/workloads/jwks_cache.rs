//! An issuer's keys, kept current by a thread of their own.

use std::fs::File;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, OnceLock, Weak};
use std::thread;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::Request;
use http::header::{ACCEPT, AUTHORIZATION};
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::credential::jwt::{KeySet, quote};
use crate::message::BaseUrl;
use crate::net::fetch;
use crate::util::read_text;

/// Also how long a withdrawn key is still trusted.
const REFRESH: Duration = Duration::from_secs(300);
const RETRY: Duration = Duration::from_secs(15);

/// Between two fetches, whatever anybody sends.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(3);
const FETCH_WAIT_TIMEOUT: Duration = Duration::from_secs(6);

const MAX_DOCUMENT_SIZE: usize = 1024 * 1024;

pub struct JwksCache {
    pub current: ArcSwap<KeySet>,
    pub source: JwksSource,
    fetcher: OnceLock<SyncSender<()>>,
    progress: watch::Sender<FetchProgress>,
}

#[derive(Clone)]
pub struct JwksSource {
    /// The issuer's name.
    pub issuer: String,
    pub location: JwksLocation,
    pub bearer_file: Option<PathBuf>,
    /// What `tls` was made of.
    pub ca: Option<String>,
    pub tls: Option<Arc<rustls::ClientConfig>>,
}

#[derive(Clone, PartialEq)]
pub enum JwksLocation {
    ByDiscovery(String),
    Url(String),
}

#[derive(Default)]
struct FetchProgress {
    begun: u64,
    finished: u64,
    failure: Option<String>,
}

impl JwksCache {
    pub fn new(source: JwksSource) -> Arc<Self> {
        let (current, fetcher, progress) = Default::default();
        Arc::new(Self { current, source, fetcher, progress })
    }

    /// Why the last fetch failed, if it did.
    pub fn failure(&self) -> Option<String> {
        self.progress.borrow().failure.clone()
    }

    pub fn start(self: &Arc<Self>) {
        self.fetcher.get_or_init(|| {
            let ((ask, asked), keys, source) = (sync_channel(1), Arc::downgrade(self), self.source.clone());
            let started = thread::Builder::new()
                .name("tokengate-keys".to_owned())
                .spawn(move || keep_current(&keys, &source, &asked));
            if let Err(error) = started {
                tracing::error!("an issuer's keys cannot be fetched: {error}");
            }
            ask
        });
    }

    /// Brings the next fetch forward.
    pub fn ask_again(self: &Arc<Self>) {
        self.start();
        // If the channel is full, a fetch is due anyway.
        self.fetcher.get().inspect(|fetcher| _ = fetcher.try_send(()));
    }

    /// Waits a little for keys that are newer than this call, or for any at all. Says whether they came.
    pub async fn renew(self: &Arc<Self>) -> bool {
        let (mut progress, has_none) = (self.progress.subscribe(), self.current.load().is_empty());
        let begun = progress.borrow().begun;
        self.ask_again();
        let is_over =
            |now: &FetchProgress| now.finished > begun || (has_none && !self.current.load().is_empty());
        timeout(FETCH_WAIT_TIMEOUT, progress.wait_for(is_over))
            .await
            .is_ok_and(|over| over.is_ok_and(|now| now.failure.is_none()))
    }
}

/// Ends once no config has the keys any more.
fn keep_current(keys: &Weak<JwksCache>, source: &JwksSource, asked: &Receiver<()>) {
    let executor = tokio::runtime::Builder::new_current_thread().enable_all().build();
    while let Some(keys) = keys.upgrade() {
        keys.progress.send_modify(|progress| progress.begun += 1);
        let fetched = executor
            .as_ref()
            .map_err(ToString::to_string)
            .and_then(|executor| executor.block_on(source.fetch_keys()));
        let failure = fetched.map(|fresh| keys.current.store(Arc::new(fresh))).err();
        match (&failure, keys.failure()) {
            (Some(why), before) if failure != before => tracing::warn!(
                "the keys of {} cannot be fetched, so the known ones stay: {why}",
                source.url()
            ),
            (None, Some(_)) => tracing::info!("the keys of {} are fetched again", source.url()),
            _ => {}
        }
        let has_none = keys.current.load().is_empty();
        if has_none && failure.is_none() {
            tracing::warn!("{} lists no key that can check a signature", source.url());
        }
        let pause = if has_none || failure.is_some() { RETRY } else { REFRESH };
        keys.progress
            .send_modify(|progress| (progress.finished, progress.failure) = (progress.begun, failure));
        drop(keys);
        thread::sleep(MIN_FETCH_INTERVAL);
        // Whether somebody asked, the time is up or the keys are gone, the loop's head deals with it.
        let _ = asked.recv_timeout(pause);
    }
}

impl PartialEq for JwksSource {
    fn eq(&self, other: &Self) -> bool {
        (&self.issuer, &self.location, &self.ca, &self.bearer_file)
            == (&other.issuer, &other.location, &other.ca, &other.bearer_file)
    }
}

impl JwksSource {
    pub fn is_plain_http(&self) -> bool {
        self.site().is_some_and(|site| !site.https && !site.is_loopback())
    }

    /// Without its query, which may be secret.
    fn url(&self) -> &str {
        let (JwksLocation::ByDiscovery(url) | JwksLocation::Url(url)) = &self.location;
        url.split('?').next().unwrap_or_default()
    }

    fn site(&self) -> Option<BaseUrl> {
        BaseUrl::parse(self.url()).ok()
    }

    async fn fetch_keys(&self) -> Result<KeySet, String> {
        let url = match &self.location {
            JwksLocation::Url(url) => url.clone(),
            JwksLocation::ByDiscovery(issuer) => {
                let document = self
                    .get(&format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/')))
                    .await?;
                if document["issuer"] != *issuer {
                    return Err(format!(
                        "it calls itself {}; issuer must be that, letter for letter",
                        quote(&document["issuer"])
                    ));
                }
                document["jwks_uri"].as_str().ok_or("it names no jwks_uri; set jwks_url")?.to_owned()
            }
        };
        KeySet::read(&self.get(&url).await?).ok_or_else(|| "the answer is not a key set".to_owned())
    }

    async fn get(&self, url: &str) -> Result<Value, String> {
        let ((site, _), own) = BaseUrl::split(url).zip(self.site()).ok_or("its jwks_uri is not a URL")?;
        if own.https && !site.https {
            return Err("its jwks_uri is plain HTTP; set jwks_url".to_owned());
        }
        let mut request = Request::get(url).header(ACCEPT, "application/jwk-set+json, application/json");
        // The platform replaces the file as it runs. It is for the site that the config names, and no other.
        let bearer_file = self.bearer_file.as_ref().filter(|_| site.origin() == own.origin());
        if let Some(path) = bearer_file {
            let (token, _) =
                read_text(File::open(path)).map_err(|problem| format!("bearer_token_file: {problem}"))?;
            request = request.header(AUTHORIZATION, format!("Bearer {}", token.trim()));
        }
        let request = request.body(Vec::new()).map_err(|_| "its URL, or the token for it, cannot be sent")?;
        let reply =
            fetch(request, self.tls.as_ref(), MAX_DOCUMENT_SIZE).await.map_err(|error| error.to_string())?;
        match reply.status().as_u16() {
            200 => serde_json::from_slice(reply.body())
                .map_err(|_| format!("{} does not answer with JSON", site.origin())),
            status @ (401 | 403) if bearer_file.is_none() => Err(format!(
                "{} answers {status}; for it to get the bearer_token_file, name it in jwks_url",
                site.origin()
            )),
            status => Err(format!("{} answers {status}", site.origin())),
        }
    }
}
