//! Who may do what: roles, paths, rules, limits and tokens. Pure data and functions.

mod limits;
mod path_variants;
mod role;
mod rules;
mod tokens;

pub use self::limits::{Bounds, Limits, Rate, count_of, ip_bucket, parse_count, parse_network};
pub use self::path_variants::{BadPath, PathPrefix, PathVariants, fold_case, is_under};
pub use self::role::{Requirement, Role};
pub use self::rules::{Access, Action, Methods, Rule, RuleMatch, Rules};
pub use self::tokens::{
    Allowlist, IdentityHasher, Source, TokenEntry, TokenSet, is_in_scope, parse_label, parse_service,
    parse_tool,
};
