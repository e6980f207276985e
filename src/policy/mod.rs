//! Who may do what: roles, paths, rules and tokens. Pure data and functions.

mod path;
mod role;
mod rules;
mod tokens;

pub use self::{path::*, role::*, rules::*, tokens::*};
