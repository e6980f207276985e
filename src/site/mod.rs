//! What the gate's own routes are made with, whichever feature they belong to.

mod account;
mod layout;
mod route;
mod sign_in;
mod visit;

pub use self::{account::*, layout::*, route::*, sign_in::*, visit::*};
