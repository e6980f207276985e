//! What the gate's own routes are made with, whichever feature they belong to.

pub mod account;
pub mod layout;
mod route;
pub mod sign_in;
mod visit;

pub use self::route::{Done, RoleName, Route};
pub use self::visit::{Form, JsonBody, Visit, blocking, is_admin};
