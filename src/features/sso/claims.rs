//! The few claims that the gate uses, in the shapes that providers give them.

use serde_json::{Map, Value};

/// The longest `sub` that the standard allows, and about the longest email address.
const LONGEST_ID: usize = 255;
const LONGEST_NAME: usize = 64;

pub struct Claims {
    pub sub: String,
    /// Only a verified one.
    pub email: Option<String>,
    pub name: Option<String>,
    pub groups: Vec<String>,
    pub created_at: Option<u64>,
}

impl Claims {
    pub(super) fn read(claims: &Map<String, Value>, groups_claim: &str) -> Option<Self> {
        let text = |name: &str| claims.get(name).and_then(Value::as_str).filter(|text| !text.is_empty());
        let id = |name: &str| {
            text(name).filter(|id| id.len() <= LONGEST_ID && !id.contains(char::is_control)).map(String::from)
        };
        let is_verified = claims.get("email_verified").is_some_and(|flag| *flag == true || flag == "true");
        Some(Self {
            sub: id("sub")?,
            email: id("email").filter(|_| is_verified),
            name: text("name").or(text("preferred_username")).or(text("username")).map(Self::shorten_name),
            groups: groups(claims, groups_claim),
            // Logto's, in milliseconds.
            created_at: claims.get("created_at").and_then(Value::as_u64).map(|millis| millis / 1000),
        })
    }

    pub fn shorten_name(name: &str) -> String {
        name.chars().take(LONGEST_NAME).collect()
    }
}

/// Adds what the userinfo endpoint says to an ID token's claims.
pub(super) fn merge(claims: &mut Map<String, Value>, userinfo: Map<String, Value>) {
    // One source's flag must not vouch for the other's address.
    if userinfo.get("email").is_some_and(|email| Some(email) != claims.get("email")) {
        claims.remove("email_verified");
    }
    claims.extend(userinfo);
}

/// The claim of that very name, or else one nested like `realm_access.roles`.
fn groups(claims: &Map<String, Value>, name: &str) -> Vec<String> {
    let nested = || {
        let (first, rest) = name.split_once('.')?;
        rest.split('.').try_fold(claims.get(first)?, |value, step| value.get(step))
    };
    match claims.get(name).or_else(nested) {
        Some(Value::Array(groups)) => groups.iter().filter_map(Value::as_str).map(String::from).collect(),
        Some(Value::String(group)) => vec![group.clone()],
        _ => Vec::new(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_verified_flag_stays_with_its_own_address() {
        let email_after = |userinfo: Value| {
            let mut claims =
                json!({"sub": "s", "email": "a@x", "email_verified": true}).as_object().cloned().unwrap();
            merge(&mut claims, userinfo.as_object().cloned().unwrap());
            Claims::read(&claims, "groups").unwrap().email
        };
        assert_eq!(email_after(json!({"email": "a@x"})).as_deref(), Some("a@x"));
        assert_eq!(email_after(json!({"email": "b@x"})), None);
        assert_eq!(email_after(json!({"email": "b@x", "email_verified": "true"})).as_deref(), Some("b@x"));
    }

    #[test]
    fn groups_are_found_by_name_or_by_path() {
        let claims = json!({"https://x.example/groups": "a", "realm": {"roles": ["b", 1]}})
            .as_object()
            .cloned()
            .unwrap();
        assert_eq!(
            [groups(&claims, "https://x.example/groups"), groups(&claims, "realm.roles")],
            [["a"], ["b"]]
        );
    }
}
