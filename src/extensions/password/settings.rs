//! The `auth.password` section.

use crate::config::key::{self, ConfigKey, section};
use crate::config::{Admits, Config, ExtensionConfig, Field, Section, SectionResult};

pub const SECTION: Section = Section { key: "auth.password", schema: || keys().schema, read };

section! {
    /// One admin account with a password. Needs the state.
    #[derive(Clone, Copy)]
    pub struct PasswordConfig {
        /// Turns the account on.
        enabled: bool = key::flag().or(false),
        /// The minimum length of a password.
        min_length: usize = key::number()
            .try_map(|length| if (6..=128).contains(&length) { Ok(length as usize) } else { Err("must be from 6 to 128") })
            .or(8_u64).hint("minimum", 6).hint("maximum", 128),
    }
}

fn keys() -> ConfigKey<PasswordConfig> {
    key::object_or_defaults(PasswordConfig::keys())
}

fn read(section: Field<'_>, config: &Config) -> SectionResult {
    let password = keys().read(&section)?;
    if password.enabled && config.server.state.is_none() {
        return Err(section.get("enabled").error("the account is stored in the state; set server.state_dir"));
    }
    let admits = if password.enabled { Admits::Users } else { Admits::Nobody };
    Ok(Some(ExtensionConfig { needs_state: password.enabled, ..ExtensionConfig::new(password, admits) }))
}

impl PasswordConfig {
    /// The settings are there even while the account is off, since `reset-password` needs `min_length`.
    pub fn of(config: &Config) -> Self {
        config.extensions.get().copied().unwrap_or(Self { enabled: false, min_length: usize::MAX })
    }
}
