//! Classifies MCP methods as read-only or not, and normalizes names for comparison.

use crate::policy::{Call, Calls};

/// Methods that change nothing beyond the caller's own session.
const READ_ONLY_METHODS: [&str; 23] = [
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

impl Calls {
    /// Records a method other than `tools/call`.
    pub(super) fn add_method(&mut self, method: &str) {
        self.may_list_tools |= method == "tools/list";
        self.subscribes |= method == "subscriptions/listen";
        if !READ_ONLY_METHODS.contains(&method) {
            self.list.push(Call::Unknown(method.into()));
        }
    }
}

/// Reduces a name to what the most lenient server might compare: cut at NUL, case-folded, letters and digits only.
pub fn normalize_name(name: &str) -> Vec<u8> {
    let start = name.split('\0').next().unwrap_or_default();
    let folded = crate::policy::fold_case(start.as_bytes());
    let plain: Vec<u8> = folded.iter().copied().filter(u8::is_ascii_alphanumeric).collect();
    if plain.is_empty() { folded.into_owned() } else { plain }
}
