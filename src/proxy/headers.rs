//! What changes in a head on its way through the proxy.

use axum::body::Body;
use http::header::{AUTHORIZATION, CONNECTION, EXPECT, HOST, LOCATION, TE, TRAILER, UPGRADE};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, Version};
use http_body::Body as _;

use super::Downstream;
use crate::api::Problem;
use crate::api::redirect::with_base;
use crate::config::BaseUrl;
use crate::gate::identity_headers::{self, is_forwarding, is_harmless_trailer, remove_where};
use crate::gate::{Client, Permit, Snapshot};
use crate::http1::{items, lists};

pub fn asks_for_websocket(head: &Parts, body: &Body) -> bool {
    head.method == Method::GET
        && head.version == Version::HTTP_11
        && names_websocket(&head.headers)
        && body.is_end_stream()
}

pub fn names_websocket(headers: &HeaderMap) -> bool {
    lists(headers, &UPGRADE, "websocket")
}

pub fn prepare_request(
    head: &mut Parts,
    permit: &Permit,
    snapshot: &Snapshot,
    downstream: &Downstream,
    websocket: bool,
) -> Result<(), Problem> {
    let upstream = &snapshot.config.upstream;
    let Some(endpoint) = &upstream.endpoint else { return Err(Problem::internal()) };
    let is_ordinary = !head.headers.keys().any(needs_a_look);
    check_target(head)?;
    head.uri = upstream_target(&endpoint.url, &head.uri)?;

    let client = Client { config: &snapshot.config, headers: &head.headers, peer: downstream.peer };
    let is_trusted = client.is_behind_trusted_proxy();
    let forwarded_for = forwarded_for(&client, downstream);
    let (scheme, public_host) =
        (client.scheme(), client.host().and_then(|host| HeaderValue::from_str(host).ok()));
    let wants_trailers = !is_ordinary && lists(&head.headers, &TE, "trailers");

    // First, so that `Connection` cannot name a header that the gate sets.
    let headers = &mut head.headers;
    if !is_ordinary {
        remove_hop_by_hop(headers);
        remove_where(headers, |name| name == EXPECT || is_unearned_forwarding(name.as_str(), is_trusted));
        limit_trailers(headers);
    }
    identity_headers::scrub(headers, snapshot);

    headers.insert(Client::FORWARDED_FOR, forwarded_for);
    headers.insert(Client::FORWARDED_PROTO, HeaderValue::from_static(scheme));
    match public_host {
        Some(host) => headers.insert(Client::FORWARDED_HOST, host),
        None => headers.remove(Client::FORWARDED_HOST),
    };
    if !upstream.preserve_host || !headers.contains_key(HOST) {
        headers.insert(HOST, endpoint.host.clone());
    }
    if let Some(caller) = permit.caller() {
        identity_headers::describe(headers, caller);
    }
    let keeps_own = upstream.own_authorization && headers.contains_key(AUTHORIZATION);
    // TRACE would echo the upstream's secret to the client.
    if let Some(bearer) =
        upstream.bearer.as_ref().filter(|_| !keeps_own && !head.method.as_str().eq_ignore_ascii_case("TRACE"))
    {
        headers.insert(AUTHORIZATION, bearer.clone());
    }
    if websocket {
        announce_websocket(headers);
    } else if wants_trailers {
        headers.insert(CONNECTION, HeaderValue::from_static("te"));
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    Ok(())
}

pub fn prepare_reply(headers: &mut HeaderMap, upstream: &BaseUrl, public_base: &str, websocket: bool) {
    remove_hop_by_hop(headers);
    if websocket {
        announce_websocket(headers);
    }
    if let Some(location) =
        headers.get(LOCATION).and_then(|location| relocate(location.to_str().ok()?, upstream, public_base))
    {
        headers.insert(LOCATION, location);
    }
}

/// Turns a redirect to the upstream's own address, which browsers cannot reach, into one through the gate.
fn relocate(location: &str, upstream: &BaseUrl, public_base: &str) -> Option<HeaderValue> {
    let path =
        location.strip_prefix(&upstream.origin()).or((!upstream.path.is_empty()).then_some(location))?;
    let rest = path
        .strip_prefix(&upstream.path)
        .filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))?;
    // A second slash in front would make the rest a host name.
    let rest = format!("/{}", rest.trim_start_matches(['/', '\\', '\t']));
    HeaderValue::try_from(with_base(public_base, &rest)).ok()
}

/// Most requests have no header that the proxy must remove or act on.
fn needs_a_look(name: &HeaderName) -> bool {
    is_hop_by_hop(name) || matches!(name.as_str(), "expect" | "trailer") || is_forwarding(name.as_str())
}

fn check_target(head: &Parts) -> Result<(), Problem> {
    if head.headers.get_all(HOST).iter().count() > 1 {
        return Err(Problem::invalid("The request has more than one Host header."));
    }
    if head.method == Method::CONNECT {
        let message = "The gate does not pass on CONNECT.";
        return Err(Problem::new(StatusCode::NOT_IMPLEMENTED, "invalid_request", message));
    }
    Ok(())
}

fn upstream_target(upstream: &BaseUrl, uri: &Uri) -> Result<Uri, Problem> {
    let target = uri.path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/"));
    if upstream.path.is_empty() {
        return Ok(target.into());
    }
    let based = PathAndQuery::try_from(format!("{}{target}", upstream.path));
    based.map(Uri::from).map_err(|_| Problem::invalid("The request target is too long."))
}

fn forwarded_for(client: &Client<'_>, downstream: &Downstream) -> HeaderValue {
    let earlier = client.headers.get_all(Client::FORWARDED_FOR);
    if earlier.iter().next().is_none() || !client.is_behind_trusted_proxy() {
        return downstream.address.clone();
    }
    let hops: Vec<&[u8]> = earlier.iter().chain([&downstream.address]).map(HeaderValue::as_bytes).collect();
    HeaderValue::from_bytes(&hops.join(&b", "[..])).unwrap_or_else(|_| downstream.address.clone())
}

/// A trusted proxy sets the usual spelling. Any other it has merely passed on from its client.
fn is_unearned_forwarding(name: &str, is_trusted: bool) -> bool {
    is_forwarding(name)
        && !(is_trusted && name.bytes().all(|byte| byte == b'-' || byte.is_ascii_alphanumeric()))
}

/// Only the trailers that `Trailer` announces are sent, so this keeps reserved names out of them too.
fn limit_trailers(headers: &mut HeaderMap) {
    if !headers.contains_key(TRAILER) {
        return;
    }
    let names = items(headers, &TRAILER).filter_map(|name| HeaderName::from_bytes(name).ok());
    let harmless: Vec<String> =
        names.map(|name| name.to_string()).filter(|name| is_harmless_trailer(name)).collect();
    match HeaderValue::try_from(harmless.join(", ")) {
        Ok(announced) if !announced.is_empty() => headers.insert(TRAILER, announced),
        _ => headers.remove(TRAILER),
    };
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
    )
}

fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let named = items(headers, &CONNECTION).filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"));
    let named: Vec<HeaderName> = named.filter_map(|name| HeaderName::from_bytes(name).ok()).collect();
    for name in named {
        headers.remove(name);
    }
    remove_where(headers, is_hop_by_hop);
}

fn announce_websocket(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}
