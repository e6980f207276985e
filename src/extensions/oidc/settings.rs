//! The `auth.oidc` section.

use std::sync::Arc;

use zeroize::Zeroizing;

use super::allowlist::{Selector, UserAllowlist};
use crate::config::{
    Admits, Config, ExtensionConfig, Field, Result, SectionResult, Services, parse_name, read_permissions,
};
use crate::credential::Token;
use crate::message::BaseUrl;
use crate::policy::{Permissions, Role};
use crate::state::Fingerprint;

const DEFAULT_SCOPES: &str = "openid profile email offline_access";

/// What a self-hosted Logto calls its Management API. It is a name, and never contacted.
const SELF_HOSTED_RESOURCE: &str = "https://default.logto.app/api";

pub struct OidcConfig {
    /// Exactly as written: the protocol compares it letter for letter.
    pub issuer: String,
    pub issuer_fingerprint: Fingerprint,
    pub client_id: String,
    pub client_secret: Option<Zeroizing<String>>,
    pub scopes: Vec<String>,
    pub redirect_uri: Option<String>,
    /// `None` leaves it to the gate, and an empty one sends none.
    pub prompt: Option<String>,
    pub logs_out_at_provider: bool,
    pub allowlist: UserAllowlist,
    pub groups_claim: String,
    pub recheck_interval: u64,
    pub max_age_without_refresh: u64,
    pub logto: Option<Arc<LogtoConfig>>,
    pub tls: Option<Arc<rustls::ClientConfig>>,
}

pub struct LogtoConfig {
    pub endpoint: String,
    pub app_id: String,
    pub app_secret: Zeroizing<String>,
    pub resource: String,
}

impl OidcConfig {
    /// `None` if single sign-on is off.
    pub fn of(config: &Config) -> Option<&Self> {
        config.extensions.get()
    }

    pub fn read(section: Field<'_>, config: &Config) -> SectionResult {
        let section = section.section("issuer client_id client_secret_file scopes redirect_uri prompt logout_at_provider users groups_claim default_role recheck_interval max_age_without_refresh ca_file logto")?;
        if !section.is_set() {
            return Ok(None);
        }
        let issuer = section.get("issuer").require(parse_issuer)?;
        let users = section.get("users").items()?.unwrap_or_default();
        let oidc = Self {
            issuer_fingerprint: Fingerprint::of(&issuer),
            issuer,
            client_id: section.get("client_id").require(parse_name)?,
            client_secret: section.get("client_secret_file").file(parse_secret)?,
            scopes: read_scopes(&section.get("scopes"))?,
            redirect_uri: section.get("redirect_uri").parse(parse_redirect_uri)?,
            prompt: section.get("prompt").parse(parse_prompt)?,
            logs_out_at_provider: section.get("logout_at_provider").flag(true)?,
            allowlist: UserAllowlist {
                listed: users.into_iter().map(read_user).collect::<Result<_>>()?,
                default_role: section.get("default_role").parse(Role::parse)?,
            },
            groups_claim: section.get("groups_claim").parse(parse_name)?.unwrap_or("groups".into()),
            recheck_interval: section.get("recheck_interval").duration(15 * 60)?,
            max_age_without_refresh: section.get("max_age_without_refresh").duration(8 * 3600)?,
            logto: LogtoConfig::read(section.get("logto"))?.map(Arc::new),
            tls: crate::config::read_client_tls(&section.get("ca_file"))?,
        };
        if oidc.needs_state(config) && config.server.state.is_none() {
            let problem = "its cookies need a secret of 32 bytes or more; set OIDC_AUTH_SECRET, auth.session.secret_file or server.state_dir";
            return Err(section.error(problem));
        }
        Ok(Some(Arc::new(oidc)))
    }
}

impl ExtensionConfig for OidcConfig {
    fn admits(&self) -> Admits {
        Admits::Users
    }

    /// The state supplies the cookie secret, unless the config does.
    fn needs_state(&self, config: &Config) -> bool {
        config.auth.session.secrets.is_empty()
    }

    fn warnings(&self, services: &Services) -> Vec<String> {
        let is_exposed = BaseUrl::parse(&self.issuer).is_ok_and(|url| !url.https && !url.is_loopback());
        let is_empty = self.allowlist.listed.is_empty() && self.allowlist.default_role.is_none();
        let empty = "auth.oidc lets nobody in yet; add users, or a default_role";
        let exposed = "auth.oidc.issuer is plain HTTP, so anyone on the way can sign in as anyone; use HTTPS";
        let unknown = self.allowlist.listed.iter().zip(0..).flat_map(|((_, permissions), index)| {
            services.warnings(&format!("auth.oidc.users[{index}]"), permissions.services.as_deref())
        });
        is_empty
            .then_some(empty)
            .into_iter()
            .chain(is_exposed.then_some(exposed))
            .map(String::from)
            .chain(unknown)
            .collect()
    }
}

impl LogtoConfig {
    fn read(section: Field<'_>) -> Result<Option<Self>> {
        let section = section.section("endpoint app_id app_secret_file resource")?;
        if !section.is_set() {
            return Ok(None);
        }
        let url = section.get("endpoint").require(BaseUrl::parse)?;
        let endpoint = format!("{}{}", url.origin(), url.path.trim_end_matches("/api"));
        let in_cloud = url.authority.host().ends_with(".logto.app");
        let usual_resource =
            if in_cloud { format!("{endpoint}/api") } else { SELF_HOSTED_RESOURCE.to_owned() };
        let secret = section.get("app_secret_file");
        Ok(Some(Self {
            endpoint,
            app_id: section.get("app_id").require(parse_name)?,
            app_secret: secret
                .file(parse_secret)?
                .ok_or_else(|| secret.error("add it, or set LOGTO_M2M_APP_SECRET"))?,
            resource: section.get("resource").parse(parse_name)?.unwrap_or(usual_resource),
        }))
    }
}

fn read_user(item: Field<'_>) -> Result<(Selector, Permissions)> {
    let item = item.section("sub email group role services limits networks")?;
    let name = |key: &str| item.get(key).parse(parse_name);
    let selector = match (name("sub")?, name("email")?, name("group")?) {
        (Some(sub), None, None) => Selector::Sub(sub),
        (None, Some(email), None) if email.starts_with(['*', '@']) => {
            return Err(item.get("email").error("there are no wildcards; name each address, or use a group"));
        }
        (None, Some(email), None) => Selector::Email(email),
        (None, None, Some(group)) => Selector::Group(Fingerprint::of(&group)),
        _ => return Err(item.error("give exactly one of sub, email and group")),
    };
    Ok((selector, read_permissions(&item, None)?))
}

/// A list, or one text with spaces or commas.
fn read_scopes(field: &Field<'_>) -> Result<Vec<String>> {
    let given = match field.parse(parse_name) {
        Ok(text) => text,
        Err(_) => field.list(parse_name)?.map(|scopes| scopes.join(" ")),
    };
    let scopes = given.as_deref().unwrap_or(DEFAULT_SCOPES).split([' ', ',']);
    Ok(scopes.filter(|scope| !scope.is_empty()).map(String::from).collect())
}

fn parse_issuer(text: &str) -> Result<String, &'static str> {
    if text.contains("/.well-known/") {
        return Err("this is the discovery document's URL; remove everything from /.well-known");
    }
    BaseUrl::parse(text).map(|_| text.trim().to_owned())
}

fn parse_redirect_uri(text: &str) -> Result<String, &'static str> {
    BaseUrl::parse(text)?;
    let uri = text.trim();
    uri.ends_with("/callback")
        .then(|| uri.to_owned())
        .ok_or("the gate takes the answer at /callback; end the URI with that")
}

fn parse_prompt(text: &str) -> Result<String, &'static str> {
    let is_known = text.split_whitespace().all(|word| matches!(word, "consent" | "login" | "select_account"));
    is_known
        .then(|| text.trim().to_owned())
        .ok_or("use consent, login or select_account, or \"\" to send no prompt")
}

fn parse_secret(text: &str) -> Result<Zeroizing<String>, &'static str> {
    let secret = Zeroizing::new(Token::from_input(text).expose().to_owned());
    Some(secret)
        .filter(|secret| !secret.is_empty() && !secret.contains('\n'))
        .ok_or("expected one secret on one line")
}
