//! What every way in answers with: refusals and errors as replies, and redirects.

pub mod paths;
mod problem;
pub mod redirect;

pub use self::problem::{Problem, redirect_to, with_cookie};
