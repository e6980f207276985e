//! Turns files, variables and flags into one valid [`Config`], or into an error that says what to fix.

mod auth;
mod client_compat;
#[cfg(feature = "postgres")]
mod database;
mod edit;
mod error;
mod extension;
mod field;
mod json_edit;
mod jsonc;
mod layers;
mod loader;
mod permissions;
mod presets;
mod root;
mod router;
mod rules;
mod server;
mod service;
mod services;
#[cfg(feature = "_outbound")]
mod tls;
mod tokens;
mod upstream;
mod watched_files;

pub use self::auth::SessionConfig;
pub use self::client_compat::{API_KEY, ErrorFormat, parse_header};
#[cfg(feature = "postgres")]
pub use self::database::DatabaseUrl;
pub use self::edit::{ConfigEdit, Editor};
pub use self::error::ConfigError;
pub use self::extension::{Admits, BodyPolicySection, ExtensionConfig, Section, SectionResult, Sections};
pub use self::field::{Field, Result, parse_name};
pub use self::loader::ConfigLoader;
pub use self::permissions::read_permissions;
pub use self::presets::{PRESETS, Preset};
pub use self::root::Config;
pub use self::router::ListenerId;
pub use self::rules::DEFAULT_PUBLIC_PATH;
pub use self::server::{ServerConfig, StateBackend};
pub use self::service::{DEFAULT_SERVICE, Service};
pub use self::services::Services;
#[cfg(feature = "_outbound")]
pub use self::tls::{Tls, read_client_tls};
pub use self::tokens::count_tokens;
pub use self::upstream::{Endpoint, TlsConfigCache, parse_bearer};
pub use self::watched_files::{FileFingerprint, FileFingerprints};
