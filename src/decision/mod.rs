//! The one decision, and all that it looks at. Nothing here reads a file or a clock.

mod caller;
mod client;
pub mod cookies;
pub mod decide;
pub mod identify;
pub mod identity_headers;
mod question;
mod refusal;
mod snapshot;

pub use self::caller::{Caller, Credential, Identified};
pub use self::client::{Client, Peer};
pub use self::decide::{Permit, Refused, Span, decide};
pub use self::question::{Question, Target};
pub use self::refusal::{Grounds, Refusal};
pub use self::snapshot::Snapshot;
