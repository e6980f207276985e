//! What is made at run time and must outlive the process: minted keys, the account, sign-outs, grants.

mod document;
mod grants;
mod store;
mod stored;
mod user;

pub use self::{document::*, store::*, stored::*};
#[cfg(any(feature = "oidc", feature = "oauth"))]
pub use self::{grants::*, user::*};
