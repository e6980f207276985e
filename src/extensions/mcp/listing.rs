//! Takes out of `tools/list` what the caller may not call, in JSON and in an event stream.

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
use crate::message::Headers;
use crate::policy::Calls;
use crate::runtime::Runtime;
use crate::util::time;

/// Of one event, or of a list in JSON.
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

pub fn filter(runtime: &Runtime, permit: &Arc<Permit>, headers: &mut Headers, body: Body) -> Body {
    if !permit.request().calls.as_ref().is_some_and(|calls| calls.may_list_tools) {
        return body;
    }
    let kind = headers.text("content-type").unwrap_or_default().to_ascii_lowercase();
    let is_stream = kind.starts_with("text/event-stream");
    if !is_stream && !kind.contains("json") {
        return body;
    }
    let is_encoded =
        headers.items("content-encoding").any(|coding| !coding.eq_ignore_ascii_case(b"identity"));
    headers.remove_where(|name| matches!(name, b"content-length" | b"etag" | b"content-digest"));
    let (runtime, permit) = (runtime.clone(), permit.clone());
    Body::new(Filtered {
        body: Some(body),
        runtime,
        permit,
        is_encoded,
        events: is_stream.then(SseRewriter::default),
        whole: Vec::new(),
    })
}

/// `json` with only the tools that pass, or `None` if it lists none. All else keeps its bytes.
pub fn filter_tools(json: &str, passes: &dyn Fn(&str) -> bool) -> Option<String> {
    let messages: Vec<&RawValue> =
        serde_json::from_str(json).or_else(|_| serde_json::from_str(json).map(|one| vec![one])).ok()?;
    let mut changes: Vec<(&RawValue, String)> = Vec::new();
    for RpcResponse { result } in
        messages.into_iter().filter_map(|message| serde_json::from_str(message.get()).ok())
    {
        let Ok(tools) = serde_json::from_str::<Vec<&RawValue>>(result.tools.get()) else { continue };
        let kept = tools
            .iter()
            .map(|tool| tool.get())
            .filter(|tool| serde_json::from_str(tool).is_ok_and(|Tool { name }| passes(&name)));
        changes.push((result.tools, format!("[{}]", kept.collect::<Vec<_>>().join(","))));
        // The list now depends on who asks.
        changes.extend(result.cache_scope.map(|scope| (scope, r#""private""#.to_owned())));
    }
    changes.sort_by_key(|(old, _)| old.get().as_ptr());
    let (mut narrowed, mut done) = (String::new(), 0);
    for (old, new) in &changes {
        let start = old.get().as_ptr().addr() - json.as_ptr().addr();
        narrowed.extend([&json[done..start], new]);
        done = start + old.get().len();
    }
    (!changes.is_empty()).then(|| narrowed + &json[done..])
}

struct Filtered {
    /// Until it has ended.
    body: Option<Body>,
    runtime: Runtime,
    permit: Arc<Permit>,
    is_encoded: bool,
    events: Option<SseRewriter>,
    whole: Vec<u8>,
}

impl Filtered {
    /// `None` is the end.
    fn take_in(&mut self, data: Option<Bytes>) -> Result<Vec<u8>, &'static str> {
        // A stream can outlast the roles that it began with.
        let (snapshot, now) = (self.runtime.snapshot(), time::now());
        let (permit, verdicts) = (&self.permit, RefCell::new(BTreeMap::new()));
        let service = &permit.request().service(&snapshot.config).name;
        let tools = snapshot.config.services.get(service).and_then(Tools::of);
        let caller = permit.caller().and_then(|caller| caller.revalidated(&snapshot, now));
        // A verdict can be costly, and depends on the name only in these two ways.
        let passes = |tool: &str| {
            let own_tools = caller.as_ref().and_then(|caller| caller.permissions_at(service)?.tools.as_ref());
            let is_theirs = own_tools.map(|names| names.contains(&tool.into()));
            *(verdicts.borrow_mut().entry((tools.map(|tools| tools.role_of(tool)), is_theirs)))
                .or_insert_with(|| permit.would_allow(&snapshot, Calls::of_tool(tool), now))
        };
        let edit = |json: &str| filter_tools(json, &passes);
        match (&mut self.events, data) {
            _ if self.is_encoded => {
                Err("it was compressed although asked not to be, so its tools cannot be filtered")
            }
            (events, _) if events.as_ref().map_or(self.whole.len(), SseRewriter::held) > MAX_BUFFERED => {
                Err("one message is over the limit of 32 MiB")
            }
            (Some(events), Some(data)) => Ok(events.push(&data, &edit)),
            (Some(events), None) => Ok(events.finish(&edit)),
            (None, Some(data)) => {
                self.whole.extend_from_slice(&data);
                Ok(Vec::new())
            }
            (None, None) => {
                let narrowed = edit(String::from_utf8_lossy(&self.whole).trim_start_matches('\u{feff}'));
                Ok(narrowed.map_or_else(|| std::mem::take(&mut self.whole), String::into_bytes))
            }
        }
    }
}

impl http_body::Body for Filtered {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        while let Some(body) = &mut self.body {
            let data = ready!(Pin::new(body).poll_frame(context)?).and_then(|frame| frame.into_data().ok());
            self.body.take_if(|_| data.is_none());
            let ready = self.take_in(data).map_err(axum::Error::new)?;
            if !ready.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(ready.into()))));
            }
        }
        Poll::Ready(None)
    }
}
