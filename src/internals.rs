//! What the fuzzer and the benchmark call. No part of the library's interface.

pub use crate::api::redirect::safe_next;
pub use crate::config::edit::Draft;
pub use crate::config::{BaseUrl, Config, decode, parse_redirect_uri};
use crate::config::{ConfigError, ConfigLoader};
pub use crate::credential::{Token, TokenCookie, TokenHash, looks_secret};
pub use crate::gate::cookies::values as cookie_values;
pub use crate::gate::identity_headers::scrub;
pub use crate::gate::{Client, Peer, Permit, Question, Snapshot, Target, decide, route_paths};
pub use crate::headers::Headers;
pub use crate::http1::{
    BODY_READ, Decoder, Framing, MOST_FIELDS, Outgoing, ParsedReply, ParsedRequest, Reader, Recipient, split,
};
pub use crate::oauth::Parameters;
pub use crate::policy::{PathPrefix, Readings, TokenEntry};
pub use crate::server::http2::{Targets, Wire};
pub use crate::uri::{RequestTarget, as_text, before};

/// As if `text` were the contents of a file that does not exist.
pub fn config(loader: &ConfigLoader, text: &str) -> Result<Config, ConfigError> {
    loader.parse("/nonexistent/config.json".as_ref(), text)
}
