//! The few claims that the gate uses, in the shapes that providers give them.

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

pub struct Claims {
    pub sub: String,
    /// Only a verified one.
    pub email: Option<String>,
    pub name: Option<String>,
    pub groups: Vec<String>,
    pub created_at: Option<u64>,
    pub heard: Vec<ClaimSource>,
    /// Where the claims `email` and the groups were, if anywhere.
    pub email_from: Option<ClaimSource>,
    pub groups_from: Option<ClaimSource>,
    /// Entra says this in place of the groups of a user who has many.
    pub has_too_many_groups: bool,
}

impl Claims {
    pub(super) fn read(signed: Option<Value>, userinfo: Option<Value>, groups_claim: &str) -> Option<Self> {
        let (mut claims, mut heard, mut email_from, mut groups_from) = (Map::new(), Vec::new(), None, None);
        for (source, said) in [(ClaimSource::IdToken, signed), (ClaimSource::Userinfo, userinfo)] {
            let Some(Value::Object(mut said)) = said else { continue };
            heard.push(source);
            email_from = said.get("email").map(|_| source).or(email_from);
            groups_from = find(&said, groups_claim).map(|_| source).or(groups_from);
            // One source's flag must not vouch for the other's address.
            if said.get("email").is_some_and(|email| Some(email) != claims.get("email")) {
                claims.remove("email_verified");
            } else if !said.contains_key("email") {
                said.remove("email_verified");
            }
            claims.extend(said);
        }
        let text = |name: &str| claims.get(name).and_then(Value::as_str).filter(|text| !text.is_empty());
        let id = |name: &str| {
            text(name).filter(|id| id.len() <= MAX_ID_LEN && !id.contains(char::is_control)).map(String::from)
        };
        let is_true = |name: &str| claims.get(name).is_some_and(|flag| *flag == true || flag == "true");
        let is_elsewhere = claims.get("_claim_names").is_some_and(|names| names.get(groups_claim).is_some());
        Some(Self {
            sub: id("sub")?,
            email: id("email").filter(|_| is_true("email_verified")),
            name: text("name").or(text("preferred_username")).or(text("username")).map(Self::shorten_name),
            groups: find(&claims, groups_claim).map(names_in).unwrap_or_default(),
            // Logto's, in milliseconds.
            created_at: claims.get("created_at").and_then(Value::as_u64).map(|millis| millis / 1000),
            has_too_many_groups: groups_from.is_none() && (is_elsewhere || is_true("hasgroups")),
            heard,
            email_from,
            groups_from,
        })
    }

    pub fn shorten_name(name: &str) -> String {
        name.chars().take(MAX_NAME_LEN).collect()
    }
}

/// The claim of that very name, or else one nested like `realm_access.roles`.
fn find<'a>(claims: &'a Map<String, Value>, name: &str) -> Option<&'a Value> {
    claims.get(name).or_else(|| {
        let (first, rest) = name.split_once('.')?;
        rest.split('.').try_fold(claims.get(first)?, |value, step| value.get(step))
    })
}

fn names_in(groups: &Value) -> Vec<String> {
    match groups {
        Value::Array(groups) => groups.iter().filter_map(Value::as_str).map(String::from).collect(),
        Value::String(group) => vec![group.clone()],
        // Zitadel's roles.
        Value::Object(groups) => groups
            .iter()
            .filter(|(_, held)| !held.is_null() && **held != false)
            .map(|(name, _)| name.clone())
            .collect(),
        _ => Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_verified_flag_stays_with_its_own_address() {
        let signed = json!({"sub": "s", "email": "a@x", "email_verified": true});
        let email_after =
            |userinfo: Value| Claims::read(Some(signed.clone()), Some(userinfo), "groups").unwrap().email;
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
