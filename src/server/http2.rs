//! Serves one HTTP/2 connection, through hyper.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use http::{Method, Request};
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::head_timer::{HEAD_TIMEOUT, IDLE_TIMEOUT};
use super::session::Session;
use crate::head::Head;
use crate::http1::{Parse, ParsedRequest};
use crate::net::Socket;
use crate::proxy::Reply;

const MOST_STREAMS: u32 = 256;
const PING_INTERVAL: Duration = Duration::from_secs(30);

pub async fn serve(socket: Socket, session: Arc<Session>, draining: &mut watch::Receiver<bool>) {
    let requested = Notify::new();
    let service = service_fn(|request: Request<Incoming>| {
        requested.notify_one();
        handle(session.clone(), request)
    });
    let mut connection = pin!(
        Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .max_header_list_size(ParsedRequest::LARGEST as u32)
            .max_concurrent_streams(MOST_STREAMS)
            .keep_alive_interval(PING_INTERVAL)
            .serve_connection(TokioIo::new(socket), service)
    );
    tokio::select! {
        _ = &mut connection => return,
        first = timeout(HEAD_TIMEOUT, requested.notified()) => if first.is_err() { return },
    }
    let no_more_requests = async { while timeout(IDLE_TIMEOUT, requested.notified()).await.is_ok() {} };
    tokio::select! {
        _ = &mut connection => return,
        () = no_more_requests => {}
        _ = draining.wait_for(|&draining| draining) => {}
    }
    // Open streams run on; the client takes new ones to a new connection.
    connection.as_mut().graceful_shutdown();
    let _ = connection.await;
}

async fn handle(session: Arc<Session>, request: Request<Incoming>) -> Result<Response, Infallible> {
    let (head, body) = {
        let (parts, body) = request.into_parts();
        (Head::from(&parts), Body::new(body))
    };
    let asked_for_head = head.method == Method::HEAD;
    let Reply { head, body, .. } = session.handle(head, body).await;
    let mut response = Response::new(if asked_for_head { Body::empty() } else { body });
    (*response.status_mut(), *response.headers_mut()) = (head.status, head.headers.to_map());
    Ok(response)
}
