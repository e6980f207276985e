//! Turns files, variables and flags into one valid [`Config`], or into an error that says what to mend.

mod auth;
mod choice;
#[cfg(feature = "postgres")]
mod database;
#[cfg(feature = "cli")]
pub mod edit;
mod error;
mod field;
mod inputs;
mod jsonc;
mod layers;
mod limits;
mod loader;
mod manners;
#[cfg(feature = "_outbound")]
mod own_trust;
mod presets;
mod root;
mod rules;
mod server;
mod service;
mod services;
#[cfg(feature = "cli")]
mod splice;
mod text;
#[cfg(feature = "_outbound")]
pub mod tls;
mod tokens;
mod upstream;
mod url;

#[cfg(feature = "postgres")]
pub use self::database::DatabaseUrl;
pub use self::{
    auth::*, choice::Door, error::*, field::*, inputs::*, limits::*, loader::*, manners::*, presets::*,
    root::*, rules::*, server::*, service::*, services::*, text::*, tokens::*, upstream::*, url::*,
};
