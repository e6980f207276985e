//! What an operator can do about a refusal that is often a mistake.

use serde_json::json;

use super::{Refusal, Refused, Target};
use crate::config::Config;
use crate::credential::redact;
use crate::policy::{PathPrefix, Role};

const LONGEST_PATH: usize = 200;

impl Refused {
    /// The reason, and for a reader whose request may only read, the rule that would allow it. A preset knows better.
    pub fn sentence(&self, config: &Config) -> String {
        match self.missing_rule(config) {
            Some(rule) => format!(
                "{} If this request only reads, give the service a preset, or the rule {rule}",
                self.reason
            ),
            None if self.is_for_unseen_tools(config) => format!(
                "{} The gate cannot see which tool is called here, so it demands the most that any needs.",
                self.reason
            ),
            None => match (self.reason, self.question.address) {
                (Refusal::OutsideNetworks, Some(address)) => {
                    format!("{} The request came from {address}.", self.reason)
                }
                _ => self.reason.to_string(),
            },
        }
    }

    fn is_for_unseen_tools(&self, config: &Config) -> bool {
        let (question, service) = (&self.question, self.question.service(config));
        matches!(self.reason, Refusal::RoleTooLow(_))
            && question.calls.is_none()
            && question.target == Target::Service
            && question.at_tools(service, service.stripped().len()).is_ok_and(|tools| tools.is_some())
    }

    fn missing_rule(&self, config: &Config) -> Option<String> {
        let Self { reason: Refusal::RoleTooLow(Role::Write), ruling, question, .. } = self else {
            return None;
        };
        let (action, path) =
            (&question.action, question.path.get(question.service(config).stripped().len()..)?);
        let methods: &[&str] = match action.method.as_str() {
            "GET" if action.websocket => &["GET", "WEBSOCKET"],
            method @ ("POST" | "PROPFIND" | "REPORT" | "SEARCH" | "QUERY") => &[method],
            _ => return None,
        };
        let is_by_default = ruling.rule.is_none()
            && question.service(config).tools.is_none()
            && question.service(config).preset.is_none()
            && question.target == Target::Service
            && action.overrides.is_empty()
            && question.elsewhere.is_empty();
        let path = str::from_utf8(if path.is_empty() { b"/" } else { path })
            .ok()
            .filter(|path| is_by_default && path.len() <= LONGEST_PATH)?;
        let path = json!(redact(&PathPrefix::parse(path).ok()?.to_string()));
        Some(format!(r#"{{"path": {path}, "methods": {}, "access": "read"}}"#, json!(methods)))
    }
}
