//! Who may do what: roles, paths, rules and tokens. Pure data and functions.

mod path;
mod role;
mod rules;
mod tokens;

pub use path::{BadPath, PathPrefix, Readings, is_under};
pub use role::{Need, Role};
pub use rules::{Access, Action, Methods, Rule, Rules, Ruling};
pub use tokens::{Source, TokenEntry, TokenSet, parse_label};
