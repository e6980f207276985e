//! What the gate's own routes are made with, whichever feature they belong to.

mod account;
mod chart;
mod layout;
mod route;
mod sign_in;
mod survey;
mod visit;

pub use self::{account::*, chart::*, layout::*, route::*, sign_in::*, survey::*, visit::*};
