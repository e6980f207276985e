//! What the body of one request asks of an MCP server.

use std::fmt;

use serde_json::Value;

use crate::credential::redact;

/// They change nothing beyond the caller's own session.
const READING: [&str; 23] = [
    "initialize",
    "ping",
    "server/discover",
    "logging/setLevel",
    "completion/complete",
    "tools/list",
    "prompts/list",
    "prompts/get",
    "resources/list",
    "resources/templates/list",
    "resources/read",
    "resources/subscribe",
    "resources/unsubscribe",
    "subscriptions/listen",
    "tasks/get",
    "tasks/list",
    "tasks/result",
    "notifications/initialized",
    "notifications/cancelled",
    "notifications/progress",
    "notifications/roots/list_changed",
    "notifications/tasks/status",
    "notifications/elicitation/complete",
];

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    Tool(Box<str>),
    /// A method that is not known to only read.
    Unknown(Box<str>),
    /// The request may do more than its body says.
    OtherWrite,
}

#[derive(Clone, Debug, Default)]
pub struct Calls {
    /// All but those that only read.
    pub list: Vec<Call>,
    /// For an error to answer with. Null unless the body is one request.
    pub id: Value,
    pub may_list_tools: bool,
    pub subscribes: bool,
}

impl Calls {
    pub fn of_tool(name: &str) -> Self {
        Self { list: vec![Call::Tool(name.into())], ..Self::default() }
    }

    /// For a write that may not be MCP's. Whatever its body says, it does not only read.
    pub fn count_as_write(&mut self) {
        self.list.extend(self.list.is_empty().then_some(Call::OtherWrite));
    }

    /// Any but `tools/call`.
    pub(super) fn add_method(&mut self, method: &str) {
        self.may_list_tools |= method == "tools/list";
        self.subscribes |= method == "subscriptions/listen";
        if !READING.contains(&method) {
            self.list.push(Call::Unknown(method.into()));
        }
    }
}

/// For the log, and so never with arguments.
impl fmt::Display for Calls {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.list.iter().try_for_each(|call| match call {
            Call::Tool(name) => write!(formatter, ", tool {}", redact(name)),
            Call::Unknown(method) => write!(formatter, ", method {}", redact(method)),
            Call::OtherWrite => Ok(()),
        })
    }
}

/// A name as the loosest of servers might match it.
pub fn normalize_name(name: &str) -> Vec<u8> {
    let start = name.split('\0').next().unwrap_or_default();
    let folded = crate::policy::fold_case(start.as_bytes());
    let plain: Vec<u8> = folded.iter().copied().filter(u8::is_ascii_alphanumeric).collect();
    if plain.is_empty() { folded.into_owned() } else { plain }
}
