//! The `auth.password` section.

use crate::config::{Field, Result, ServerConfig};

pub struct PasswordConfig {
    pub enabled: bool,
    pub min_length: usize,
}

impl PasswordConfig {
    pub fn read(section: Field<'_>, server: &ServerConfig) -> Result<Self> {
        let section = section.section("enabled min_length")?;
        let (enabled, min_length) =
            (section.get("enabled").flag(false)?, section.get("min_length").number(8)?);
        if !(6..=128).contains(&min_length) {
            return Err(section.get("min_length").error("must be from 6 to 128"));
        }
        if enabled && server.state.is_none() {
            let problem = "the account needs a place to live; set server.state_dir";
            return Err(section.get("enabled").error(problem));
        }
        Ok(Self { enabled, min_length: min_length as usize })
    }
}
