//! What the fuzzer and the benchmark call. No part of the library's interface.

pub use crate::config::edit::Draft;
pub use crate::config::{BaseUrl, Config, decode};
use crate::config::{ConfigError, ConfigLoader};
pub use crate::credential::{Token, TokenCookie, TokenHash, looks_secret};
pub use crate::decision::cookies::values as cookie_values;
pub use crate::decision::identity_headers::scrub;
pub use crate::decision::{Client, Peer, Permit, Question, Snapshot, Target, decide};
pub use crate::features::oauth::protocol::Parameters;
pub use crate::features::oauth::settings::parse_redirect_uri;
pub use crate::http1::{
    BODY_READ, Decoder, Framing, Outgoing, ParsedReply, ParsedRequest, Reader, Recipient, split,
};
pub use crate::message::Headers;
pub use crate::message::uri::{RequestTarget, as_text, before};
pub use crate::policy::{PathPrefix, Readings, TokenEntry};
pub use crate::reply::redirect::safe_next;
pub use crate::routes::table::ALL as ROUTES;
pub use crate::server::http2::{Targets, Wire};

/// As if `text` were the contents of a file that does not exist.
pub fn config(loader: &ConfigLoader, text: &str) -> Result<Config, ConfigError> {
    loader.parse("/nonexistent/config.json".as_ref(), text)
}
