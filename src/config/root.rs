//! The config as a whole.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use figment::value::Value;
use sha2::{Digest, Sha256};

use super::auth::AuthConfig;
use super::extension::ExtensionConfigs;
use super::layers::Layers;
use super::tokens::{TokenOverride, Tokens};
use super::{Admits, ConfigError, Field, Sections, ServerConfig, Services};
use crate::policy::Source;

const SECTIONS: [&str; 4] = ["server", "upstream", "services", "auth"];

pub struct Config {
    pub server: ServerConfig,
    pub services: Services,
    pub auth: AuthConfig,
    pub extensions: ExtensionConfigs,
    pub tokens: Tokens,
    pub warnings: Vec<String>,
    /// A slip that is only a warning, unless the gate ends up open.
    pub open_mode_error: Option<ConfigError>,
    /// A digest for each key that is set, tokens aside, to tell what a reload changed.
    digests: BTreeMap<String, [u8; 32]>,
}

impl Config {
    pub(super) fn read(
        layers: &Layers<'_>,
        sections: &Sections,
        token_lists: &[TokenOverride],
        mut open_mode_errors: Vec<ConfigError>,
    ) -> Result<Self, ConfigError> {
        let root = Field::root(layers);
        open_mode_errors.extend(root.unknown_keys(&[&SECTIONS[..], &["$schema"]].concat()));
        let mut warnings: Vec<String> = open_mode_errors.iter().map(ToString::to_string).collect();
        warnings.extend(layers.document.and_then(|document| exposure_warning(document.path)));
        let server = ServerConfig::read(root.get("server"))?;

        let auth = AuthConfig::read(root.get("auth"), sections)?;
        let mut config = Self {
            services: Services::read(&root, &server, sections)?,
            extensions: ExtensionConfigs::default(),
            auth,
            server,
            tokens: Tokens::read(layers, token_lists, &mut warnings)?,
            warnings,
            open_mode_error: open_mode_errors.into_iter().next(),
            digests: BTreeMap::new(),
        };
        sections.read_into(&root, &mut config)?;
        let acme = root.get("server").get("tls").get("acme");
        if cfg!(feature = "cli") && acme.is_set() && config.acme_domains().is_empty() {
            return Err(acme.error("there is no name to get a certificate for; set server.public_url, like https://gate.example.com"));
        }

        for entry in config.tokens.set.iter() {
            config.warnings.extend(config.services.warnings_for(entry));
        }
        for (name, section) in SECTIONS.iter().filter_map(|name| Some((name, layers.merged.find_ref(name)?)))
        {
            digest_settings(name, section, &mut config.digests);
        }
        config.digests.extend(layers.inputs.take_digests());
        Ok(config)
    }

    /// Whether nothing in the config asks for a credential. A database does: a wrong or emptied one must not open the gate.
    pub fn may_be_open(&self) -> bool {
        self.tokens.set.is_empty()
            && !self.auth.required
            && self.extensions.admits == Admits::Nobody
            && !self.server.has_database()
    }

    /// The hosts that the gate gets certificates for. An address can have none.
    pub fn acme_domains(&self) -> BTreeSet<&str> {
        #[cfg(feature = "cli")]
        let is_on = matches!(self.server.tls, Some(super::tls::Tls::Automatic));
        #[cfg(not(feature = "cli"))]
        let is_on = false;
        let own = self.server.public_url.iter().map(|url| url.authority.host().trim_end_matches('.'));
        let names = own.chain(self.services.iter().flat_map(|service| &service.hosts).map(String::as_str));
        names.filter(|name| is_on && !name.starts_with('[') && name.parse::<IpAddr>().is_err()).collect()
    }

    /// Whether the file says `"admin_tokens": []` in so many words.
    pub fn asks_to_be_open(&self) -> bool {
        self.may_be_open() && self.tokens.source == Some(Source::File)
    }

    /// The keys, tokens aside, whose values or files differ in `other`.
    pub fn changed_keys(&self, other: &Self) -> Vec<String> {
        let added = other.digests.keys().filter(|key| !self.digests.contains_key(*key));
        let keys = self.digests.keys().filter(|key| self.digests.get(*key) != other.digests.get(*key));
        keys.chain(added).cloned().collect()
    }
}

fn digest_settings(key: &str, value: &Value, digests: &mut BTreeMap<String, [u8; 32]>) {
    match value {
        Value::Empty(..) => {}
        Value::Dict(_, members) => {
            for (name, member) in members {
                digest_settings(&format!("{key}.{name}"), member, digests);
            }
        }
        _ => {
            let json = serde_json::to_vec(value).unwrap_or_default();
            digests.insert(key.to_owned(), Sha256::digest(json).into());
        }
    }
}

fn exposure_warning(path: &Path) -> Option<String> {
    let mode = path.metadata().ok()?.permissions().mode();
    let exposure = match mode & 0o006 {
        0 => return None,
        0o004 => "read",
        _ => "write",
    };
    Some(format!("{0}: other users can {exposure} this file; run `chmod o-rw {0}`", path.display()))
}
