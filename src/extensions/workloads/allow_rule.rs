//! One entry of an issuer's `allow`: which claims it asks for, and what it gives.

use std::borrow::Cow;

use serde_json::Value;

use crate::config::{Field, Result, read_permissions};
use crate::credential::jwt::{each_of, quote};
use crate::policy::{Permissions, Role, parse_label};

/// Every JWT from the issuer has these, a stranger's too.
const COMMON_CLAIMS: [&str; 6] = ["iss", "aud", "exp", "nbf", "iat", "jti"];

/// Anybody can run a job there.
const OPEN_TO_ALL: [&str; 2] = ["https://token.actions.githubusercontent.com", "https://gitlab.com"];
const OWNER_CLAIMS: &str = "sub repository repository_id repository_owner repository_owner_id enterprise enterprise_id workflow_ref actor_id project_id project_path namespace_id namespace_path user_id";

pub struct AllowRule {
    pub label: String,
    pub permissions: Permissions,
    /// Stays the same across reloads. All of its JWTs count as one caller.
    pub identity: String,
    matchers: Vec<ClaimMatcher>,
}

struct ClaimMatcher {
    name: String,
    any_of: Vec<String>,
}

impl AllowRule {
    pub fn read(item: Field<'_>, issuer: &str) -> Result<Self> {
        let item = item.section("label claims role paths services limits networks")?;
        let claims = item.get("claims");
        let Value::Object(given) = claims.json() else {
            return Err(claims.error(r#"name at least one claim, as in { "repository_id": "42" }"#));
        };
        let matcher = |(name, value): (String, Value)| match ClaimMatcher::parse_values(&value) {
            Ok(any_of) => Ok(ClaimMatcher { name, any_of }),
            Err(problem) => Err(claims.get(&name).error(problem)),
        };
        let matchers: Vec<ClaimMatcher> = given.into_iter().map(matcher).collect::<Result<_>>()?;
        if matchers.iter().all(|matcher| {
            COMMON_CLAIMS
                .contains(&matcher.name.trim_start_matches('/').split('/').next().unwrap_or_default())
        }) {
            return Err(claims.error(
                "name a claim that says who it is, such as sub; a stranger can get a JWT for any audience",
            ));
        }
        let names_an_owner = |matcher: &ClaimMatcher| {
            OWNER_CLAIMS.split(' ').any(|name| name == matcher.name.trim_start_matches('/'))
        };
        if OPEN_TO_ALL.contains(&issuer) && !matchers.iter().any(names_an_owner) {
            return Err(claims.error(
                "a stranger's job can have these too; add repository_id on GitHub, or project_id on GitLab",
            ));
        }
        Ok(Self {
            label: item
                .get("label")
                .require(|text| {
                    parse_label(text).and_then(|label| {
                        if label.is_empty() { Err("name it, for the log") } else { Ok(label) }
                    })
                })?
                .to_owned(),
            permissions: read_permissions(&item, Some(Role::Read))?,
            identity: format!("{issuer} {}", claims.json()),
            matchers,
        })
    }

    pub fn fits(&self, claims: &Value) -> bool {
        self.matchers.iter().all(|matcher| matcher.is_met_by(claims))
    }

    /// How `claims` fall short, one claim each.
    pub fn misses(&self, claims: &Value) -> Vec<String> {
        let unmet = self.matchers.iter().filter(|matcher| !matcher.is_met_by(claims));
        unmet
            .map(|matcher| {
                format!(
                    "its {} is {}, not {}",
                    matcher.name,
                    quote(matcher.find(claims)),
                    quote(&matcher.any_of.join(" or ").into())
                )
            })
            .collect()
    }
}

impl ClaimMatcher {
    fn parse_values(value: &Value) -> Result<Vec<String>, &'static str> {
        let texts: Option<Vec<String>> =
            each_of(value).iter().map(|value| Some(text_of(value)?.into_owned())).collect();
        match texts {
            Some(texts) if texts.iter().any(|text| text.contains('*')) => {
                Err("there are no wildcards; list each value, or match a broader claim")
            }
            Some(texts) if !texts.is_empty() && !texts.contains(&String::new()) => Ok(texts),
            _ => Err(
                "expected the claim's value, or a list of values; for a nested claim, use a name like /outer/inner",
            ),
        }
    }

    fn find<'a>(&self, claims: &'a Value) -> &'a Value {
        if self.name.starts_with('/') {
            claims.pointer(&self.name).unwrap_or(&Value::Null)
        } else {
            &claims[&self.name]
        }
    }

    fn is_met_by(&self, claims: &Value) -> bool {
        each_of(self.find(claims))
            .iter()
            .filter_map(text_of)
            .any(|held| self.any_of.iter().any(|wanted| *wanted == held))
    }
}

/// Platforms differ on whether an id or a flag is text.
fn text_of(value: &Value) -> Option<Cow<'_, str>> {
    match value {
        Value::String(text) => Some(text.into()),
        Value::Number(number) if !number.is_f64() => Some(number.to_string().into()),
        Value::Bool(flag) => Some(flag.to_string().into()),
        _ => None,
    }
}
