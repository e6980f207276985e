//! What is made at run time and must outlive the process: minted keys, the account, sign-outs, grants.

mod document;
pub mod grants;
mod store;
mod stored;
pub mod user;

pub use self::document::{Account, Document, KeyRecord, random_id};
pub use self::store::{StateError, Store};
pub use self::stored::Stored;
