//! What is made at run time and must outlive the process: minted keys, the account, sign-outs, grants.

mod document;
mod grants;
mod store;
mod stored;

pub use self::document::{Account, Document, KeyRecord, random_id};
pub use self::grants::{Grant, Grantor, SpentCode};
pub use self::store::{StateError, Store};
pub use self::stored::Stored;
