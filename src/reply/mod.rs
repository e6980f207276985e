//! What every way in answers with: refusals and errors as replies, and redirects.

mod problem;
pub mod redirect;

pub use self::problem::{Problem, redirect_to, refusal_reply, with_cookie};
