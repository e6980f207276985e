//! What every way in answers with: refusals and errors as replies, and redirects.

mod paths;
mod problem;
mod redirect;

pub use self::{paths::*, problem::*, redirect::*};
