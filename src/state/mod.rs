//! What is made at run time and must outlive the process: minted keys, the account, sign-outs, grants, certificates.
//!
//! In memory it is a [`Stored`]. A change is a list of [`Edit`]s, which a [`Store`] keeps in a directory or a database.

mod certificates;
#[cfg(feature = "postgres")]
mod database;
mod directory;
mod document;
mod draft;
mod error;
mod grants;
mod key;
mod record;
mod store;
mod stored;
mod table;
mod user;

#[cfg(feature = "acme")]
pub use self::certificates::*;
pub use self::{document::*, draft::*, error::*, key::*, record::*, store::*, stored::*};
#[cfg(any(feature = "oidc", feature = "oauth"))]
pub use self::{grants::*, user::*};
