//! Where the features' config keys are registered.

#[cfg(feature = "acme")]
use super::acme::settings::AcmeConfig;
#[cfg(feature = "oauth")]
use super::oauth::settings::OauthConfig;
#[cfg(feature = "oidc")]
use super::oidc::provider::Sso;
use super::password::settings::PasswordConfig;
#[cfg(feature = "oidc")]
use super::workloads::settings::Workloads;
use crate::config::{AuthConfig, Field, Result, ServerConfig, Services};

pub struct Features {
    #[cfg(feature = "acme")]
    pub acme: Option<std::sync::Arc<AcmeConfig>>,
    pub password: PasswordConfig,
    #[cfg(feature = "oauth")]
    pub oauth: Option<OauthConfig>,
    #[cfg(feature = "oidc")]
    pub sso: Sso,
    #[cfg(feature = "oidc")]
    pub workloads: Workloads,
    /// Headers that hold nothing but a feature's credential.
    pub carriers: Vec<String>,
    has_sso: bool,
    has_issuers: bool,
    has_acme: bool,
    pub has_oauth: bool,
}

impl Features {
    /// In the section `auth`.
    pub const KEYS: &str = "password oidc oauth issuers";

    /// Variables that stand for one key each.
    pub const VARIABLES: [(&str, &str); 6] = [
        ("OIDC_ISSUER", "auth.oidc.issuer"),
        ("OIDC_CLIENT_ID", "auth.oidc.client_id"),
        ("OIDC_SCOPES", "auth.oidc.scopes"),
        ("OIDC_REDIRECT_URI", "auth.oidc.redirect_uri"),
        ("LOGTO_MANAGEMENT_API_ENDPOINT", "auth.oidc.logto.endpoint"),
        ("LOGTO_M2M_APP_ID", "auth.oidc.logto.app_id"),
    ];

    /// Variables that hold a secret itself, in place of the file that the key would name.
    pub const SECRETS: [(&str, &str); 3] = [
        ("OIDC_CLIENT_SECRET", "auth.oidc.client_secret_file"),
        ("OIDC_AUTH_SECRET", "auth.session.secret_file"),
        ("LOGTO_M2M_APP_SECRET", "auth.oidc.logto.app_secret_file"),
    ];

    pub fn read(root: &Field<'_>, auth: &AuthConfig, server: &ServerConfig) -> Result<Self> {
        let (section, acme) = (root.get("auth"), root.get("server").get("tls").get("acme"));
        if acme.is_set() && cfg!(all(feature = "cli", not(feature = "acme"))) {
            return Err(
                acme.error("this build lacks the acme feature; build with it, or use cert_file and key_file")
            );
        }
        let (oidc, oauth) = (section.get("oidc"), section.get("oauth"));
        let issuers = section.get("issuers");
        let mut features = Self {
            #[cfg(feature = "acme")]
            acme: AcmeConfig::read(acme.clone(), server)?,
            password: PasswordConfig::read(section.get("password"), server)?,
            #[cfg(feature = "oauth")]
            oauth: OauthConfig::read(oauth.clone(), server)?,
            #[cfg(feature = "oidc")]
            sso: Sso::read(oidc.clone(), auth, server)?,
            #[cfg(feature = "oidc")]
            workloads: Workloads::read(issuers.clone())?,
            carriers: Vec::new(),
            has_sso: oidc.is_set(),
            has_acme: cfg!(feature = "acme") && acme.is_set(),
            has_issuers: issuers.items()?.is_some_and(|list| !list.is_empty()),
            has_oauth: oauth.get("enabled").flag(false)?,
        };
        if features.has_oauth && cfg!(not(feature = "oauth")) {
            let problem = "this build lacks the oauth feature; build with it, or turn this off";
            return Err(oauth.get("enabled").error(problem));
        }
        if (features.has_sso || features.has_issuers) && cfg!(not(feature = "oidc")) {
            let section = if features.has_sso { oidc } else { issuers };
            return Err(
                section.error("this build lacks the oidc feature; build with it, or remove the section")
            );
        }
        #[cfg(feature = "oidc")]
        features
            .carriers
            .extend(features.workloads.issuers.iter().filter_map(|issuer| issuer.header.clone()));
        Ok(features)
    }

    /// Whether anybody can get in without a token, which closes the gate.
    pub fn have_credentials(&self) -> bool {
        self.has_users() || self.has_issuers
    }

    /// Whether people can sign in without a token.
    pub fn has_users(&self) -> bool {
        self.password.enabled || self.has_sso
    }

    pub fn needs_state(&self, auth: &AuthConfig) -> bool {
        self.password.enabled
            || self.has_oauth
            || self.has_acme
            || (self.has_sso && auth.session.secrets.is_empty())
    }

    pub fn warnings(&self, services: &Services) -> Vec<String> {
        let mut warnings = Vec::new();
        #[cfg(feature = "oidc")]
        warnings.extend(
            self.sso
                .config()
                .iter()
                .flat_map(|oidc| oidc.warnings(services))
                .chain(self.workloads.warnings(services)),
        );
        warnings
    }

    /// Takes over what outlives a reload.
    pub fn carry_over(&mut self, old: &Self) {
        // Turning TLS off takes a restart.
        #[cfg(feature = "acme")]
        if self.acme.is_none() {
            self.acme.clone_from(&old.acme);
        }
        #[cfg(feature = "oidc")]
        self.sso.rechecks.clone_from(&old.sso.rechecks);
        #[cfg(feature = "oidc")]
        self.workloads.carry_over(&old.workloads);
    }

    /// Once a minute.
    pub fn prune(&self, now: u64) {
        #[cfg(feature = "oidc")]
        self.sso.rechecks.prune(now);
    }
}
