//! The one decision, and all that it looks at. Nothing here reads a file or a clock.

mod authorize;
mod credential;
mod requirement;

mod authenticate;
mod caller;
mod client;
pub mod cookies;
mod decide;
mod denial;
mod extract;
mod hints;
pub mod identity_headers;
mod public_url;
mod request;
mod routing;
mod snapshot;

pub use self::authenticate::{authorization_is_foreign, from_cookie};
pub use self::caller::{Authenticated, AuthnResult, Caller, CredentialSource};
pub use self::client::{ClientInfo, Peer};
pub use self::credential::{Audience, Credential, Revalidated};
pub use self::decide::{Permit, TransferKind, decide, explain};
pub use self::denial::{CustomDenial, Denied, DenyReason};
pub use self::extract::{Plaintext, authorizations, query_of, url_token, without_url_token};
pub use self::request::{AccessRequest, Target};
pub use self::routing::Mount;
pub use self::snapshot::Snapshot;
