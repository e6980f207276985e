//! Sections whose extension this build lacks. Turning one on is an error that names the cargo feature.

use serde_json::Value;

use crate::config::{Field, Section, SectionResult, key};
use crate::registry::Registry;

pub fn register(registry: &mut Registry) {
    let mut add = |key, read| {
        if !registry.sections.global.iter().any(|section| section.key == key) {
            registry.sections.global.push(Section { key, schema: || Value::Null, read });
        }
    };
    add("auth.oidc", |section, _| deny_if(section.is_set(), &section, "oidc", "remove the section"));
    add("auth.issuers", |list, _| {
        deny_if(list.items()?.is_some_and(|items| !items.is_empty()), &list, "oidc", "remove the section")
    });
    add("auth.oauth", |section, _| {
        let enabled = section.get("enabled");
        deny_if(key::flag().or(false).read(&enabled)?, &enabled, "oauth", "turn this off")
    });
    // An app that uses the layer has its own listener, and ignores `server.tls`.
    add("server.tls.acme", |section, _| {
        deny_if(cfg!(feature = "cli") && section.is_set(), &section, "acme", "use cert_file and key_file")
    });
}

fn deny_if(is_on: bool, field: &Field<'_>, feature: &str, fix: &str) -> SectionResult {
    let problem = || format!("this build lacks the {feature} feature; build with it, or {fix}");
    if is_on { Err(field.error(problem())) } else { Ok(None) }
}
