//! The `auth` section, apart from its tokens.

use super::{Field, Result, Sections};
use crate::credential::CookieSecrets;

pub struct AuthConfig {
    pub required: bool,
    pub watch: bool,
    pub allow_preflight: bool,
    pub session: SessionConfig,
}

impl AuthConfig {
    pub fn read(section: Field<'_>, sections: &Sections) -> Result<Self> {
        let keys = "admin_tokens required watch rules allow_preflight session";
        let section =
            section.section(&sections.keys_in("auth").fold(keys.to_owned(), |keys, key| keys + " " + key))?;
        Ok(Self {
            required: section.get("required").flag(false)?,
            watch: section.get("watch").flag(true)?,
            allow_preflight: section.get("allow_preflight").flag(false)?,
            session: SessionConfig::read(section.get("session"))?,
        })
    }
}

pub struct SessionConfig {
    pub max_age: u64,
    pub secrets: CookieSecrets,
    pub cookie_name: String,
    pub cookie_domain: Option<String>,
    /// The attribute's value, as it is sent.
    pub same_site: &'static str,
}

impl SessionConfig {
    fn read(section: Field<'_>) -> Result<Self> {
        let section = section.section("max_age secret_file cookie_name cookie_domain same_site")?;
        let cookie_name = section.get("cookie_name").parse(parse_cookie_name)?;
        let session = Self {
            max_age: section.get("max_age").duration(30 * 86_400)?,
            secrets: section.get("secret_file").file(CookieSecrets::parse)?.unwrap_or_default(),
            cookie_name: cookie_name.unwrap_or("tokengate_session").to_owned(),
            cookie_domain: section.get("cookie_domain").parse(parse_domain)?,
            same_site: section.get("same_site").parse(parse_same_site)?.unwrap_or("Lax"),
        };
        if session.cookie_name.starts_with("__Host-") && session.cookie_domain.is_some() {
            let problem = "browsers drop a __Host- cookie with a domain; remove one";
            return Err(section.get("cookie_domain").error(problem));
        }
        Ok(session)
    }

    /// Whether browsers send the cookie to `host` (which may have a port) because of `cookie_domain`.
    pub fn domain_covers(&self, host: &str) -> bool {
        let (name, port) = host.split_once(':').unwrap_or((host, "0"));
        let (Some(domain), Ok(name), Ok(_)) = (&self.cookie_domain, parse_domain(name), port.parse::<u16>())
        else {
            return false;
        };
        name.strip_suffix(domain.as_str()).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    }
}

fn parse_cookie_name(text: &str) -> Result<&str, &'static str> {
    let valid =
        !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    valid.then_some(text).ok_or("not a cookie name; use letters, digits, -, _ and .")
}

fn parse_domain(text: &str) -> Result<String, &'static str> {
    let domain = text.trim_start_matches('.').to_ascii_lowercase();
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    let valid = domain.split('.').all(is_label);
    valid.then_some(domain).ok_or("not a domain; write it like example.com, without scheme or port")
}

fn parse_same_site(text: &str) -> Result<&'static str, &'static str> {
    let known = ["Lax", "Strict", "None"].into_iter().find(|value| value.eq_ignore_ascii_case(text.trim()));
    known.ok_or("not a SameSite value; use lax, strict or none")
}
