//! Turns files, variables and flags into one valid [`Config`], or into an error that says what to mend.

mod auth;
pub mod edit;
mod error;
pub mod field;
mod inputs;
mod jsonc;
mod layers;
mod loader;
#[cfg(feature = "_outbound")]
mod own_trust;
mod root;
mod server;
mod splice;
mod text;
#[cfg(feature = "_outbound")]
pub mod tls;
mod tokens;
mod upstream;
mod url;

pub use self::auth::AuthConfig;
pub use self::error::ConfigError;
pub use self::inputs::{Stamp, Stamps};
pub use self::loader::ConfigLoader;
pub use self::root::Config;
pub use self::server::ServerConfig;
pub use self::text::{decode, read_text};
pub use self::tokens::{Tokens, count_tokens};
pub use self::upstream::{Endpoint, UpstreamConfig, parse_bearer};
pub use self::url::{BaseUrl, without_default_port};
