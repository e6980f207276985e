//! The one decision, and all that it looks at. Nothing here reads a file or a clock.

mod caller;
mod client;
pub mod cookies;
mod decide;
pub mod grants;
mod identify;
pub mod identity_headers;
mod question;
mod refusal;
mod routes;
mod snapshot;
pub mod sso;

pub use self::caller::{Caller, Subject};
pub use self::client::{Client, Peer};
#[cfg(feature = "cli")]
pub use self::decide::explain;
pub use self::decide::{Permit, Refused, Span, decide};
pub use self::identify::{account_cookie, cookie_holder, has_header_token};
pub use self::question::{Question, Target};
pub use self::refusal::Refusal;
pub use self::routes::Route;
#[cfg(feature = "_internals")]
pub use self::routes::route_paths;
pub use self::snapshot::Snapshot;
