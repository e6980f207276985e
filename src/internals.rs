//! What the fuzzer and the benchmark call. No part of the library's interface.

pub use crate::features::mcp::{calls::Call, listing::narrow, message::read as read_calls};
pub use crate::features::oauth::{protocol::Parameters, redirect::Redirect};
pub use crate::features::{jwks::KeySet, jwt::Jwt};
pub use crate::server::http2::{Targets, sieved};
pub use crate::state::{Document, Record, Stored};
pub use crate::{config::edit::Draft, reply::safe_next, routes::table::ALL as ROUTES};
pub use crate::{config::*, credential::*, decision::*, http1::*, message::*, policy::*};

/// As if `text` were the contents of a file that does not exist.
pub fn config(loader: &ConfigLoader, text: &str) -> Result<Config, ConfigError> {
    loader.parse("/nonexistent/config.json".as_ref(), text)
}
