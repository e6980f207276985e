//! Where the features' config keys are registered.

#[cfg(feature = "oauth")]
use super::oauth::settings::OauthConfig;
use super::password::settings::PasswordConfig;
#[cfg(feature = "oidc")]
use super::sso::provider::Sso;
use crate::config::field::{Field, Result};
use crate::config::{AuthConfig, ServerConfig};

pub struct Features {
    pub password: PasswordConfig,
    #[cfg(feature = "oauth")]
    pub oauth: Option<OauthConfig>,
    #[cfg(feature = "oidc")]
    pub sso: Sso,
    has_sso: bool,
    has_oauth: bool,
}

impl Features {
    /// In the section `auth`.
    pub const KEYS: &[&str] = &["password", "oidc", "oauth"];

    pub fn read(section: &Field<'_>, auth: &AuthConfig, server: &ServerConfig) -> Result<Self> {
        let (oidc, oauth) = (section.get("oidc"), section.get("oauth"));
        let features = Self {
            password: PasswordConfig::read(section.get("password"), server)?,
            #[cfg(feature = "oauth")]
            oauth: OauthConfig::read(oauth.clone(), server)?,
            #[cfg(feature = "oidc")]
            sso: Sso::read(oidc.clone(), auth, server)?,
            has_sso: oidc.is_set(),
            has_oauth: oauth.get("enabled").flag(false)?,
        };
        if features.has_oauth && cfg!(not(feature = "oauth")) {
            return Err(oauth
                .get("enabled")
                .error("this build lacks the oauth feature; build with it, or turn this off"));
        }
        if features.has_sso && cfg!(not(feature = "oidc")) {
            return Err(oidc.error("this build lacks the oidc feature; build with it, or remove the section"));
        }
        Ok(features)
    }

    /// Whether people can sign in without a token, which closes the gate.
    pub fn has_users(&self) -> bool {
        self.password.enabled || self.has_sso
    }

    pub fn needs_state_directory(&self, auth: &AuthConfig) -> bool {
        self.password.enabled || self.has_oauth || (self.has_sso && auth.session.secrets.is_empty())
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        #[cfg(feature = "oidc")]
        warnings.extend(self.sso.config().iter().flat_map(|oidc| oidc.warnings()));
        warnings
    }

    /// Takes over what outlives a reload.
    pub fn carry_over(&mut self, old: &Self) {
        #[cfg(feature = "oidc")]
        self.sso.rechecks.clone_from(&old.sso.rechecks);
    }

    /// Once a minute.
    pub fn tidy(&self, now: u64) {
        #[cfg(feature = "oidc")]
        self.sso.rechecks.prune(now);
    }
}
