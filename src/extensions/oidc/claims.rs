//! Extracts the claims that the gate uses from the ID token and the userinfo response, in the formats of different
//! providers.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// The longest `sub` that the standard allows, and about the longest email address.
const MAX_ID_LEN: usize = 255;
const MAX_NAME_LEN: usize = 64;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum ClaimSource {
    IdToken,
    Userinfo,
}

/// The merged claims. Userinfo takes precedence over the ID token.
pub struct Claims {
    pub sub: String,
    /// Set only if the provider has verified the address.
    pub email: Option<String>,
    pub name: Option<String>,
    pub groups: Vec<String>,
    pub created_at: Option<u64>,
    /// The sources that the provider's response included.
    pub sources: Vec<ClaimSource>,
    /// The sources that had the `email` claim and the groups claim, if any.
    pub email_from: Option<ClaimSource>,
    pub groups_from: Option<ClaimSource>,
    /// Microsoft Entra's "group overage": the groups are omitted for a user who has many.
    pub has_too_many_groups: bool,
}

impl Claims {
    pub(super) fn read(id_token: Option<Value>, userinfo: Option<Value>, groups_claim: &str) -> Option<Self> {
        let (mut claims, mut sources, mut email_from, mut groups_from) = (Map::new(), Vec::new(), None, None);
        for (source, fields) in [(ClaimSource::IdToken, id_token), (ClaimSource::Userinfo, userinfo)] {
            let Some(Value::Object(mut fields)) = fields else { continue };
            sources.push(source);
            email_from = fields.get("email").map(|_| source).or(email_from);
            groups_from = find(&fields, groups_claim).map(|_| source).or(groups_from);
            // One source's `email_verified` must not apply to the other source's address.
            if fields.get("email").is_some_and(|email| Some(email) != claims.get("email")) {
                claims.remove("email_verified");
            } else if !fields.contains_key("email") {
                fields.remove("email_verified");
            }
            claims.extend(fields);
        }
        let text = |name: &str| claims.get(name).and_then(Value::as_str).filter(|text| !text.is_empty());
        let id = |name: &str| {
            text(name).filter(|id| id.len() <= MAX_ID_LEN && !id.contains(char::is_control)).map(String::from)
        };
        let is_true = |name: &str| claims.get(name).is_some_and(|flag| *flag == true || flag == "true");
        let is_distributed =
            claims.get("_claim_names").is_some_and(|names| names.get(groups_claim).is_some());
        Some(Self {
            sub: id("sub")?,
            email: if is_true("email_verified") { id("email") } else { None },
            name: text("name").or(text("preferred_username")).or(text("username")).map(Self::shorten_name),
            groups: find(&claims, groups_claim).map(group_names).unwrap_or_default(),
            // A Logto claim, in milliseconds.
            created_at: claims.get("created_at").and_then(Value::as_u64).map(|millis| millis / 1000),
            has_too_many_groups: groups_from.is_none() && (is_distributed || is_true("hasgroups")),
            sources,
            email_from,
            groups_from,
        })
    }

    pub fn shorten_name(name: &str) -> String {
        name.chars().take(MAX_NAME_LEN).collect()
    }
}

/// The claim with exactly that name, or else the nested claim at a path such as `realm_access.roles`.
fn find<'a>(claims: &'a Map<String, Value>, name: &str) -> Option<&'a Value> {
    claims.get(name).or_else(|| {
        let (first, rest) = name.split_once('.')?;
        rest.split('.').try_fold(claims.get(first)?, |value, step| value.get(step))
    })
}

fn group_names(groups: &Value) -> Vec<String> {
    match groups {
        Value::Array(groups) => groups.iter().filter_map(Value::as_str).map(String::from).collect(),
        Value::String(group) => vec![group.clone()],
        // Zitadel sends roles as the keys of an object.
        Value::Object(groups) => {
            groups.keys().filter(|&name| !groups[name].is_null() && groups[name] != false).cloned().collect()
        }
        _ => Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn email_verified_applies_only_to_its_own_source() {
        let id_token = json!({"sub": "s", "email": "a@x", "email_verified": true});
        let email_after =
            |userinfo: Value| Claims::read(Some(id_token.clone()), Some(userinfo), "groups").unwrap().email;
        assert_eq!(email_after(json!({"email": "a@x"})).as_deref(), Some("a@x"));
        assert_eq!(email_after(json!({"email": "b@x"})), None);
        let (unverified, flag) = (json!({"sub": "s", "email": "a@x"}), json!({"email_verified": true}));
        assert_eq!(Claims::read(Some(unverified), Some(flag), "groups").unwrap().email, None);
        assert_eq!(email_after(json!({"email": "b@x", "email_verified": "true"})).as_deref(), Some("b@x"));
    }

    #[test]
    fn groups_are_found_by_name_or_by_path() {
        let claims = json!({"sub": "s", "https://x.example/groups": "a", "realm": {"roles": ["b", 1]}, "keyed": {"c": {}, "d": false}});
        let groups = |name| Claims::read(Some(claims.clone()), None, name).unwrap().groups;
        assert_eq!(["https://x.example/groups", "realm.roles", "keyed"].map(groups), [["a"], ["b"], ["c"]]);
    }
}
