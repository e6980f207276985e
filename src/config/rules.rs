//! A service's rules: the file's own, then its preset's.

use super::{Field, Result};
use crate::policy::{Access, Methods, PathPrefix, Rule, Rules};

/// Public on `upstream`, unless it has rules or a preset.
pub const DEFAULT_PUBLIC_PATH: &str = "/pub/api/v1";

pub fn default_rules() -> Rules {
    let public =
        |path| Rule { path, ends_with: None, methods: None, access: Access::Public, is_from_preset: false };
    Rules(PathPrefix::parse(DEFAULT_PUBLIC_PATH).into_iter().map(public).collect())
}

/// `roots` are the paths that the service's own root may have in a request.
pub fn read_rules(own: &Field<'_>, preset: &Field<'_>, roots: &[&str]) -> Result<Rules> {
    let mut rules = read_list(own)?;
    for rule in read_list(preset)? {
        for root in roots {
            let path = PathPrefix::parse(&format!("{root}{}", rule.path))
                .map_err(|problem| preset.error(problem))?;
            rules.push(Rule { path, is_from_preset: true, ..rule.clone() });
        }
    }
    Ok(Rules(rules))
}

fn read_list(list: &Field<'_>) -> Result<Vec<Rule>> {
    let mut rules: Vec<Rule> = Vec::new();
    for item in list.items()?.unwrap_or_default() {
        let item = item.section("path ends_with methods access")?;
        let rule = Rule {
            path: item.get("path").require(PathPrefix::parse)?,
            ends_with: item.get("ends_with").parse(parse_end)?,
            methods: item
                .get("methods")
                .limit("name a method, or remove the key to match all", Methods::parse_one)?
                .map(Methods),
            access: item.get("access").require(Access::parse)?,
            is_from_preset: false,
        };
        if let Some(first) = rules.iter().position(|earlier| earlier.ties_with(&rule)) {
            return Err(item.error(format!(
                "{}[{first}] has the same path and method; remove one of the two",
                list.key
            )));
        }
        rules.push(rule);
    }
    Ok(rules)
}

fn parse_end(text: &str) -> Result<PathPrefix, &'static str> {
    let end = PathPrefix::parse(text).ok().filter(|end| end.depth() > 0);
    end.ok_or("not the end of a path; write whole segments, like /git-upload-pack")
}
