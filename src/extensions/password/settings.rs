//! The `auth.password` section.

use std::sync::Arc;

use crate::config::{Admits, Config, ExtensionConfig, Field, SectionResult};

#[derive(Clone, Copy)]
pub struct PasswordConfig {
    pub enabled: bool,
    pub min_length: usize,
}

impl PasswordConfig {
    pub fn read(section: Field<'_>, config: &Config) -> SectionResult {
        let section = section.section("enabled min_length")?;
        let (enabled, min_length) =
            (section.get("enabled").flag(false)?, section.get("min_length").number(8)?);
        if !(6..=128).contains(&min_length) {
            return Err(section.get("min_length").error("must be from 6 to 128"));
        }
        if enabled && config.server.state.is_none() {
            let problem = "the account needs a place to live; set server.state_dir";
            return Err(section.get("enabled").error(problem));
        }
        Ok(Some(Arc::new(Self { enabled, min_length: min_length as usize })))
    }

    /// The settings are there even while the account is off, since `reset-password` needs `min_length`.
    pub fn of(config: &Config) -> Self {
        config.extensions.get().copied().unwrap_or(Self { enabled: false, min_length: usize::MAX })
    }
}

impl ExtensionConfig for PasswordConfig {
    fn admits(&self) -> Admits {
        if self.enabled { Admits::Users } else { Admits::Nobody }
    }

    fn needs_state(&self, _: &Config) -> bool {
        self.enabled
    }
}
