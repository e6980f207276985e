use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io::BufReader;
use std::net::{SocketAddr, TcpListener};
use std::sync::LazyLock;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{ConnectInfo, Request, WebSocketUpgrade};
use axum::response::Response;
use axum::routing::any;
use axum::{Json, Router};
use futures_util::stream;
use http::HeaderMap;
use http_body_util::BodyExt;
use serde_json::{Value, json};

use super::{Connection, TEST_TIMEOUT};

/// A service with no auth: `/events` streams, `/socket` echoes, and any other path describes the request.
pub struct Upstream(pub SocketAddr);

impl Upstream {
    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<Upstream> = LazyLock::new(|| Upstream(serve_app(app())));
        &SHARED
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.0)
    }
}

pub fn app() -> Router {
    Router::new().route("/events", any(events)).route("/socket", any(socket)).fallback(describe)
}

pub fn serve_app(app: Router) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await.unwrap();
        });
    });
    address
}

async fn describe(ConnectInfo(peer): ConnectInfo<SocketAddr>, request: Request) -> Json<Value> {
    let (head, body) = request.into_parts();
    let body = body.collect().await.unwrap_or_default();
    Json(json!({
        "method": head.method.as_str(),
        "target": head.uri.to_string(),
        "headers": by_name(&head.headers),
        "trailers": body.trailers().map(by_name),
        "body": String::from_utf8_lossy(&body.to_bytes()),
        "peer": peer,
    }))
}

/// Fields of one name are joined by a line break, so that a repeat shows.
fn by_name(headers: &HeaderMap) -> BTreeMap<String, String> {
    let join = |name| {
        let values = headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
        values.collect::<Vec<_>>().join("\n")
    };
    headers.keys().map(|name| (name.to_string(), join(name))).collect()
}

async fn events() -> Body {
    Body::from_stream(stream::unfold(0, |count| async move {
        tokio::time::sleep(Duration::from_millis(20)).await;
        Some((Ok::<_, Infallible>(format!("data: {count}\n\n")), count + 1))
    }))
}

async fn socket(upgrade: WebSocketUpgrade) -> Response {
    upgrade.on_upgrade(|mut socket| async move {
        while let Some(Ok(message)) = socket.recv().await {
            let _ = socket.send(message).await;
        }
    })
}

/// A raw TCP upstream, whose every byte the test scripts.
pub struct MockUpstream(TcpListener);

impl MockUpstream {
    pub fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.0.local_addr().unwrap())
    }

    /// The next connection, with a request's head already read.
    pub fn accept(&self) -> Connection {
        self.accept_with_head().0
    }

    /// Like `accept`, and also returns the raw head.
    pub fn accept_with_head(&self) -> (Connection, String) {
        let mut accepted = None;
        super::eventually("a connection", || {
            accepted = self.0.accept().ok();
            accepted.is_some()
        });
        let (stream, _) = accepted.unwrap();
        stream.set_nonblocking(false).unwrap();
        stream.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        let mut connection = Connection(BufReader::new(stream));
        let head = connection.raw_head();
        (connection, head)
    }

    pub fn is_called(&self) -> bool {
        self.0.accept().is_ok()
    }
}

/// `app` behind the tower layer, on the site's config.
pub fn layered(dir: &super::WorkDir, app: Router) -> SocketAddr {
    let gate = tokengate::Gate::new(tokengate::ConfigLoader::new().file(dir.path(super::CONFIG))).unwrap();
    serve_app(app.layer(gate.layer()))
}
