//! Adds hints to the messages of denials that are often a config mistake.

use serde_json::json;

use super::{Denied, DenyReason, Target};
use crate::config::Config;
use crate::credential::redact;
use crate::policy::{PathPrefix, Role};

const MAX_PATH_LEN: usize = 200;

impl Denied {
    /// The reason and any hint, such as the rule that would let a reader make a read-only POST. A service with a preset
    /// gets no such rule.
    pub fn message(&self, config: &Config) -> String {
        let reason = self.reason;
        if let Some(rule) = self.missing_rule(config) {
            format!("{reason} If this request only reads, give the service a preset, or the rule {rule}")
        } else if self.is_for_unseen_tools(config) {
            format!("{reason} The gate cannot see which tool is called, so the strictest tool role applies.")
        } else if let (DenyReason::OutsideNetworks, Some(address)) = (reason, self.request.address) {
            format!("{reason} The request came from {address}.")
        } else {
            reason.to_string()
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
        let (action, service) = (&request.action, request.service(config));
        let path = request.path.get(service.stripped().len()..)?;
        let methods: &[&str] = match action.method.as_str() {
            "GET" if action.websocket => &["GET", "WEBSOCKET"],
            method @ ("POST" | "PROPFIND" | "REPORT" | "SEARCH" | "QUERY") => &[method],
            _ => return None,
        };
        let is_by_default = rule_match.rule.is_none()
            && service.body_policy.is_none()
            && service.preset.is_none()
            && request.target == Target::Service
            && action.overrides.is_empty()
            && request.secondary_targets.is_empty();
        if !is_by_default || path.len() > MAX_PATH_LEN {
            return None;
        }
        let path = str::from_utf8(if path.is_empty() { b"/" } else { path }).ok()?;
        let path = json!(redact(&PathPrefix::parse(path).ok()?.to_string()));
        Some(format!(r#"{{"path": {path}, "methods": {}, "access": "read"}}"#, json!(methods)))
    }
}
