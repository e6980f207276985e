//! What an operator can do about a refusal that is often a mistake.

use serde_json::json;

use super::{Denied, DenyReason, Target};
use crate::config::Config;
use crate::credential::redact;
use crate::policy::{PathPrefix, Role};

const MAX_PATH_LEN: usize = 200;

impl Denied {
    /// The reason, and for a reader whose request may only read, the rule that would allow it. A preset knows better.
    pub fn message(&self, config: &Config) -> String {
        match self.missing_rule(config) {
            Some(rule) => format!(
                "{} If this request only reads, give the service a preset, or the rule {rule}",
                self.reason
            ),
            None if self.is_for_unseen_tools(config) => format!(
                "{} The gate cannot see which tool is called here, so it demands the most that any needs.",
                self.reason
            ),
            None => match (self.reason, self.request.address) {
                (DenyReason::OutsideNetworks, Some(address)) => {
                    format!("{} The request came from {address}.", self.reason)
                }
                _ => self.reason.to_string(),
            },
        }
    }

    fn is_for_unseen_tools(&self, config: &Config) -> bool {
        let (request, service) = (&self.request, self.request.service(config));
        matches!(self.reason, DenyReason::RoleTooLow(_))
            && request.calls.is_none()
            && request.target == Target::Service
            && request.match_endpoint(service, service.stripped().len()).is_ok_and(|tools| tools.is_some())
    }

    fn missing_rule(&self, config: &Config) -> Option<String> {
        let Self { reason: DenyReason::RoleTooLow(Role::Write), rule_match, request, .. } = self else {
            return None;
        };
        let (action, path) = (&request.action, request.path.get(request.service(config).stripped().len()..)?);
        let methods: &[&str] = match action.method.as_str() {
            "GET" if action.websocket => &["GET", "WEBSOCKET"],
            method @ ("POST" | "PROPFIND" | "REPORT" | "SEARCH" | "QUERY") => &[method],
            _ => return None,
        };
        let is_by_default = rule_match.rule.is_none()
            && request.service(config).body_policy.is_none()
            && request.service(config).preset.is_none()
            && request.target == Target::Service
            && action.overrides.is_empty()
            && request.secondary_targets.is_empty();
        let path = str::from_utf8(if path.is_empty() { b"/" } else { path })
            .ok()
            .filter(|path| is_by_default && path.len() <= MAX_PATH_LEN)?;
        let path = json!(redact(&PathPrefix::parse(path).ok()?.to_string()));
        Some(format!(r#"{{"path": {path}, "methods": {}, "access": "read"}}"#, json!(methods)))
    }
}
