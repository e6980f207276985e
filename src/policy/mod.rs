//! Who may do what: roles, paths, rules, limits and tokens. Pure data and functions.

mod limits;
mod path;
mod role;
mod rules;
mod tokens;

pub use self::{limits::*, path::*, role::*, rules::*, tokens::*};
