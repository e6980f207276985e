//! What the fuzzer and the benchmark call. No part of the library's interface.

pub use crate::auth::cookies;
pub use crate::auth::{
    AccessRequest, ClientInfo, Peer, Permit, Snapshot, Target, decide, identity_headers, query_of, url_token,
    without_url_token,
};
pub use crate::config::{Config, ConfigEdit, ConfigError, ConfigLoader, DatabaseUrl};
pub use crate::credential::Token;
pub use crate::credential::TokenCookie;
pub use crate::credential::TokenHash;
pub use crate::credential::jwt::{Jwt, KeySet};
pub use crate::credential::looks_secret;
pub use crate::extensions::mcp::{calls::Call, listing::filter_tools, message::read as read_calls};
pub use crate::extensions::oauth::{protocol::Parameters, redirect::Redirect};
pub use crate::http1::BODY_READ;
pub use crate::http1::Decoder;
pub use crate::http1::Encoder;
pub use crate::http1::Framing;
pub use crate::http1::ParsedRequest;
pub use crate::http1::ParsedResponse;
pub use crate::http1::Reader;
pub use crate::http1::ResponseContext;
pub use crate::http1::split;
pub use crate::message::BaseUrl;
pub use crate::message::Headers;
pub use crate::message::RequestTarget;
pub use crate::message::Url;
pub use crate::message::as_text;
pub use crate::message::before;
pub use crate::policy::PathPrefix;
pub use crate::policy::PathVariants;
pub use crate::policy::Rate;
pub use crate::policy::Role;
pub use crate::policy::TokenEntry;
pub use crate::policy::parse_network;
pub use crate::response::safe_next;
pub use crate::server::http2::{RawPaths, wrap_io};
pub use crate::state::{Record, State, StateFile};
pub use crate::util::decode;
pub use crate::web::router::ALL as ROUTES;

pub use crate::policy::Permissions;
/// As if `text` were the contents of a file that does not exist.
pub fn config(loader: &ConfigLoader, text: &str) -> Result<Config, ConfigError> {
    loader.parse("/nonexistent/config.json".as_ref(), text)
}
