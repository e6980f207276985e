//! Removes the tools that the caller may not call from `tools/list` responses, whether JSON or server-sent events.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::body::Body;
use bytes::Bytes;
use http_body::Frame;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::Tools;
use super::sse::SseRewriter;
use crate::auth::Permit;
use crate::message::{FramePoll, Headers};
use crate::policy::Calls;
use crate::runtime::Runtime;
use crate::util::time;

/// The size limit for one event, or for a whole JSON response.
const MAX_BUFFERED: usize = 32 * 1024 * 1024;

#[derive(Deserialize)]
struct RpcResponse<'a> {
    #[serde(borrow)]
    result: Listing<'a>,
}

#[derive(Deserialize)]
struct Listing<'a> {
    #[serde(borrow)]
    tools: &'a RawValue,
    #[serde(borrow, rename = "cacheScope")]
    cache_scope: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct Tool {
    name: String,
}

/// Wraps the response body if it could hold a list of tools.
pub fn filter(runtime: &Runtime, permit: &Arc<Permit>, headers: &mut Headers, body: Body) -> Body {
    if !permit.request().calls.as_ref().is_some_and(|calls| calls.may_list_tools) {
        return body;
    }
    let content_type = headers.text("content-type").unwrap_or_default().to_ascii_lowercase();
    let is_stream = content_type.starts_with("text/event-stream");
    if !is_stream && !content_type.contains("json") {
        return body;
    }
    let is_encoded =
        headers.items("content-encoding").any(|coding| !coding.eq_ignore_ascii_case(b"identity"));
    headers.remove_where(|name| matches!(name, b"content-length" | b"etag" | b"content-digest"));
    let (runtime, permit) = (runtime.clone(), permit.clone());
    let events = is_stream.then(SseRewriter::default);
    Body::new(FilteredBody { body: Some(body), runtime, permit, is_encoded, events, buffer: Vec::new() })
}

/// Returns `json` with only the allowed tools, or `None` if it holds no list of tools. All other bytes are unchanged.
pub fn filter_tools(json: &str, is_allowed: &dyn Fn(&str) -> bool) -> Option<String> {
    let messages: Vec<&RawValue> =
        serde_json::from_str(json).or_else(|_| serde_json::from_str(json).map(|one| vec![one])).ok()?;
    let mut changes: Vec<(&RawValue, String)> = Vec::new();
    for message in messages {
        let Ok(RpcResponse { result }) = serde_json::from_str(message.get()) else { continue };
        let Ok(tools) = serde_json::from_str::<Vec<&RawValue>>(result.tools.get()) else { continue };
        let is_kept = |tool: &&str| serde_json::from_str(tool).is_ok_and(|Tool { name }| is_allowed(&name));
        let kept = tools.iter().map(|tool| tool.get()).filter(is_kept);
        changes.push((result.tools, format!("[{}]", kept.collect::<Vec<_>>().join(","))));
        // The list now depends on the caller, so it must not be cached for others.
        changes.extend(result.cache_scope.map(|scope| (scope, r#""private""#.to_owned())));
    }
    changes.sort_by_key(|(old, _)| old.get().as_ptr());
    let (mut filtered, mut copied) = (String::new(), 0);
    for (old, new) in &changes {
        let start = old.get().as_ptr().addr() - json.as_ptr().addr();
        filtered.extend([&json[copied..start], new]);
        copied = start + old.get().len();
    }
    (!changes.is_empty()).then(|| filtered + &json[copied..])
}

struct FilteredBody {
    /// `None` once the upstream's body has ended.
    body: Option<Body>,
    runtime: Runtime,
    permit: Arc<Permit>,
    is_encoded: bool,
    /// `None` for a JSON response, which is collected in `buffer`.
    events: Option<SseRewriter>,
    buffer: Vec<u8>,
}

impl FilteredBody {
    /// Takes the next chunk, or `None` at the end of the body, and returns the bytes that are ready to send.
    fn process(&mut self, data: Option<Bytes>) -> Result<Vec<u8>, &'static str> {
        // A stream can outlast a change of roles, so each chunk is checked against the latest snapshot.
        let (snapshot, now) = (self.runtime.snapshot(), time::now());
        let (permit, decisions) = (&self.permit, RefCell::new(BTreeMap::new()));
        let service = &permit.request().service(&snapshot.config).name;
        let tools = snapshot.config.services.get(service).and_then(Tools::of);
        let caller = permit.caller().and_then(|caller| caller.revalidated(&snapshot, now));
        // Authorization can be costly, so it is cached by all that it depends on: the tool's role, and whether the
        // caller's permissions list the tool.
        let is_allowed = |tool: &str| {
            let listed_tools =
                caller.as_ref().and_then(|caller| caller.permissions_at(service)?.tools.as_ref());
            let is_listed = listed_tools.map(|names| names.contains(&tool.into()));
            *(decisions.borrow_mut().entry((tools.map(|tools| tools.role_of(tool)), is_listed)))
                .or_insert_with(|| permit.would_allow(&snapshot, Calls::of_tool(tool), now))
        };
        let edit = |json: &str| filter_tools(json, &is_allowed);
        let buffered = self.events.as_ref().map_or(self.buffer.len(), SseRewriter::buffered_len);
        match (&mut self.events, data) {
            _ if self.is_encoded => {
                Err("it is compressed despite Accept-Encoding: identity, so its tools cannot be filtered")
            }
            _ if buffered > MAX_BUFFERED => Err("one message is over the limit of 32 MiB"),
            (Some(events), Some(data)) => Ok(events.push(&data, &edit)),
            (Some(events), None) => Ok(events.finish(&edit)),
            (None, Some(data)) => {
                self.buffer.extend_from_slice(&data);
                Ok(Vec::new())
            }
            (None, None) => {
                let filtered = edit(String::from_utf8_lossy(&self.buffer).trim_start_matches('\u{feff}'));
                Ok(filtered.map_or_else(|| std::mem::take(&mut self.buffer), String::into_bytes))
            }
        }
    }
}

impl http_body::Body for FilteredBody {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> FramePoll<axum::Error> {
        while let Some(body) = &mut self.body {
            let data = ready!(Pin::new(body).poll_frame(context)?).and_then(|frame| frame.into_data().ok());
            self.body.take_if(|_| data.is_none());
            let ready = self.process(data).map_err(axum::Error::new)?;
            if !ready.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(ready.into()))));
            }
        }
        Poll::Ready(None)
    }
}
