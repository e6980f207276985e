//! Authorization by a request's body, for services where one path takes calls of many kinds, as an MCP endpoint does.

use std::any::Any;
use std::fmt;

use serde_json::Value;

use super::{PathVariants, Role};
use crate::credential::redact;

/// Which paths of a service take calls, and the role that each call needs. An extension implements it.
pub trait BodyPolicy: Any + Send + Sync {
    /// Whether some variant of the path is an endpoint, or is below one.
    fn may_match(&self, path: &PathVariants<'_>) -> bool;

    /// Whether every variant of the path is an endpoint.
    fn is_endpoint(&self, path: &PathVariants<'_>) -> bool;

    /// `calls` is `None` where the gate cannot see the body, which could then hold any call.
    fn required_role(&self, calls: Option<&Calls>) -> Role;
}

/// A call that may change something.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    Tool(Box<str>),
    /// A method that is not known to only read.
    Unknown(Box<str>),
    /// The request may do more than its body says.
    OtherWrite,
}

/// What the body of one request asks for.
#[derive(Clone, Debug, Default)]
pub struct Calls {
    /// The calls, without the read-only ones.
    pub list: Vec<Call>,
    /// The JSON-RPC id for an error response. Null unless the body is a single request.
    pub id: Value,
    pub may_list_tools: bool,
    pub subscribes: bool,
}

/// For the log, so it never includes arguments.
impl fmt::Display for Calls {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.list.iter().try_for_each(|call| match call {
            Call::Tool(name) => write!(formatter, ", tool {}", redact(name)),
            Call::Unknown(method) => write!(formatter, ", method {}", redact(method)),
            Call::OtherWrite => Ok(()),
        })
    }
}

impl Calls {
    pub fn of_tool(name: &str) -> Self {
        Self { list: vec![Call::Tool(name.into())], ..Self::default() }
    }

    /// Marks a request that may write by other means than its calls, so that it never counts as read-only.
    pub fn count_as_write(&mut self) {
        if self.list.is_empty() {
            self.list.push(Call::OtherWrite);
        }
    }

    /// Whether every call is to one of the tools in `allowed`.
    pub fn are_among(&self, allowed: &[Box<str>]) -> bool {
        self.list.iter().all(|call| matches!(call, Call::Tool(name) if allowed.contains(name)))
    }
}
