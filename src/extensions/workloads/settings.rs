//! The `auth.issuers` list.

use std::sync::Arc;

use serde_json::Value;

use super::allow_rule::AllowRule;
use super::jwks_cache::{JwksLocation, JwksSource};
use crate::config::{
    API_KEY, Admits, Config, ExtensionConfig, Field, Result, SectionResult, Services, parse_header,
    parse_name, read_client_tls,
};
use crate::credential::jwt::{KeySet, each_of};
use crate::message::BaseUrl;

/// The issuers whose JWTs are accepted.
pub struct Issuers(pub Vec<Issuer>);

pub enum IssuerKeys {
    Fixed(Arc<KeySet>),
    Fetched(JwksSource),
}

impl IssuerKeys {
    pub fn source(&self) -> Option<&JwksSource> {
        if let Self::Fetched(source) = self { Some(source) } else { None }
    }
}

pub struct Issuer {
    pub name: String,
    pub audience: String,
    /// In lower case.
    pub header: Option<String>,
    pub(super) allow: Vec<Arc<AllowRule>>,
    pub(super) keys: IssuerKeys,
}

impl Issuers {
    pub fn read(list: Field<'_>, _: &Config) -> SectionResult {
        let mut issuers: Vec<Issuer> = Vec::new();
        for item in list.items()?.unwrap_or_default() {
            let issuer = Issuer::read(item.clone())?;
            if issuers.iter().any(|other| (&other.name, &other.audience) == (&issuer.name, &issuer.audience))
            {
                return Err(
                    item.error("this issuer and audience are listed already; join the two allow lists")
                );
            }
            issuers.push(issuer);
        }
        Ok(if issuers.is_empty() { None } else { Some(Arc::new(Self(issuers))) })
    }

    /// The one that `claims` name. It proves nothing.
    pub fn issuer_of(&self, claims: &Value) -> Option<&Issuer> {
        let (name, audiences) = (&claims["iss"], each_of(&claims["aud"]));
        self.0.iter().find(|issuer| {
            *name == issuer.name && audiences.iter().any(|audience| *audience == issuer.audience)
        })
    }
}

impl ExtensionConfig for Issuers {
    fn admits(&self) -> Admits {
        Admits::Programs
    }

    fn needs_state(&self, _: &Config) -> bool {
        false
    }

    fn credential_headers(&self) -> Vec<String> {
        self.0.iter().filter_map(|issuer| issuer.header.clone()).collect()
    }

    fn warnings(&self, services: &Services) -> Vec<String> {
        let mut warnings = Vec::new();
        for (index, issuer) in self.0.iter().enumerate() {
            let key = format!("auth.issuers[{index}]");
            warnings.extend(
                issuer.allow.is_empty().then(|| format!("{key} lets nobody in yet; add an entry to allow")),
            );
            warnings.extend(issuer.keys.source().is_some_and(JwksSource::is_plain_http).then(|| {
                format!("{key} gets its keys over plain HTTP, so anyone on the way can get in; use HTTPS")
            }));
            for (index, entry) in issuer.allow.iter().enumerate() {
                warnings.extend(
                    services
                        .warnings(&format!("{key}.allow[{index}]"), entry.permissions.services.as_deref()),
                );
            }
        }
        warnings
    }
}

impl Issuer {
    fn read(item: Field<'_>) -> Result<Self> {
        let item =
            item.section("issuer audience jwks_url jwks_file ca_file bearer_token_file header allow")?;
        let name = item.get("issuer").require(parse_name)?;
        let allow = item.get("allow").items()?.unwrap_or_default();
        Ok(Self {
            audience: item.get("audience").require(parse_name)?,
            header: item.get("header").parse(parse_own_header)?,
            allow: allow
                .into_iter()
                .map(|entry| AllowRule::read(entry, &name).map(Arc::new))
                .collect::<Result<_>>()?,
            keys: read_keys(&item, &name)?,
            name,
        })
    }
}

fn read_keys(item: &Field<'_>, issuer: &str) -> Result<IssuerKeys> {
    let (file, url) = (item.get("jwks_file"), item.get("jwks_url").parse(parse_url)?);
    let location = match (file.file(parse_keys)?, url) {
        (Some(_), Some(_)) => return Err(file.error("give either this or jwks_url")),
        (Some(keys), None) => return Ok(IssuerKeys::Fixed(Arc::new(keys))),
        (None, Some(url)) => JwksLocation::Url(url),
        (None, None) if BaseUrl::parse(issuer).is_ok() && !issuer.contains("/.well-known/") => {
            JwksLocation::ByDiscovery(issuer.to_owned())
        }
        (None, None) => {
            return Err(item.get("issuer").error(
                "its keys cannot be discovered; give the JWT's iss here, and add jwks_url or jwks_file",
            ));
        }
    };
    let (ca_file, bearer_file) = (item.get("ca_file"), item.get("bearer_token_file").path()?);
    let ca = ca_file.file(|text| Ok::<_, &str>(text.to_owned()))?;
    Ok(IssuerKeys::Fetched(JwksSource {
        issuer: issuer.to_owned(),
        location,
        bearer_file,
        ca,
        tls: read_client_tls(&ca_file)?,
    }))
}

fn parse_own_header(text: &str) -> Result<String, &'static str> {
    Some(parse_header(text)?).filter(|name| name != API_KEY).ok_or("that header is for tokens; name another")
}

fn parse_url(text: &str) -> Result<String, &'static str> {
    BaseUrl::parse(text.split('?').next().unwrap_or_default()).map(|_| text.trim().to_owned())
}

fn parse_keys(text: &str) -> Result<KeySet, &'static str> {
    let keys = serde_json::from_str(text).ok().and_then(|document| KeySet::read(&document));
    keys.filter(|keys| !keys.is_empty())
        .ok_or(r#"expected a key set, {"keys": […]}, with a public key for signatures"#)
}
