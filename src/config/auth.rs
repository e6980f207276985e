//! The `auth` section, apart from its tokens.

use super::key::{self, section};
use super::rules::rules_key;
use super::tokens::token_list_key;
use super::{Field, Result};
use crate::credential::CookieSecrets;
use crate::policy::Rule;

section! {
    pub struct AuthConfig {
        /// The tokens. Make one with `tokengate auth add-token`.
        _tokens as "admin_tokens": () = token_list_key(),
        /// If no credential is configured, deny requests instead of allowing all.
        required: bool = key::flag().or(false),
        /// Reload when this file, or one that it names, changes.
        watch: bool = key::flag().or(true),
        /// The rules of `upstream`: what each path needs. The longest path wins.
        rules: Option<Vec<Rule>> = rules_key(),
        /// Let CORS preflights through without a credential.
        allow_preflight: bool = key::flag().or(false),
        session: SessionConfig = key::object_or_defaults(SessionConfig::keys().and_then(SessionConfig::check)),
    }
}

section! {
    /// The sign-in cookie.
    pub struct SessionConfig {
        /// How long an unused cookie lives.
        max_age: u64 = key::duration().or("30d"),
        /// A file with cookie secrets, one on each line. The first seals new cookies.
        secrets as "secret_file": CookieSecrets = key::file(CookieSecrets::parse).or_default(),
        /// The cookie's name. Gates on one host need different ones.
        cookie_name: String = key::text(parse_cookie_name).or("tokengate_session"),
        /// Share the sign-in with this domain and all below it.
        cookie_domain: Option<String> = key::text(parse_domain),
        /// The cookie's SameSite attribute. none needs HTTPS.
        same_site: &'static str = key::choice(
            [("lax", "Lax"), ("strict", "Strict"), ("none", "None")],
            "not a SameSite value; use lax, strict or none",
        ).or("lax"),
    }
}

impl SessionConfig {
    fn check(self, section: &Field<'_>) -> Result<Self> {
        if self.cookie_name.starts_with("__Host-") && self.cookie_domain.is_some() {
            let problem = "browsers drop a __Host- cookie with a domain; remove one";
            return Err(section.get("cookie_domain").error(problem));
        }
        Ok(self)
    }

    /// Whether browsers send the cookie to `host` (which may have a port) because of `cookie_domain`.
    pub fn domain_covers(&self, host: &str) -> bool {
        let (name, port) = host.split_once(':').unwrap_or((host, "0"));
        let (Some(domain), Ok(name)) = (&self.cookie_domain, parse_domain(name)) else { return false };
        let subdomain = name.strip_suffix(domain.as_str());
        port.parse::<u16>().is_ok() && subdomain.is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    }
}

fn parse_cookie_name(text: &str) -> Result<String, &'static str> {
    let valid =
        !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    valid.then(|| text.to_owned()).ok_or("not a cookie name; use letters, digits, -, _ and .")
}

fn parse_domain(text: &str) -> Result<String, &'static str> {
    let domain = text.trim_start_matches('.').to_ascii_lowercase();
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    let valid = domain.split('.').all(is_label);
    valid.then_some(domain).ok_or("not a domain; write it like example.com, without scheme or port")
}
