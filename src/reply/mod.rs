//! What every way in answers with: refusals and errors as replies, and redirects.

mod grpc;
mod paths;
mod problem;
mod redirect;
mod style;

pub use self::{grpc::*, paths::*, problem::*, redirect::*, style::*};
