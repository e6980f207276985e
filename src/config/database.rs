//! The `postgres://` URL in `server.state_url_file`.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use rustls::ClientConfig;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use zeroize::Zeroizing;

use super::{Field, Result};
use crate::net::tls::client_config;

/// Short, so that the next host in a list is tried in time.
const HOST_CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

pub struct DatabaseUrl {
    pub settings: tokio_postgres::Config,
    pub tls: Option<Arc<ClientConfig>>,
    /// The URL and the CAs, as they were read.
    source: (Zeroizing<String>, Option<String>),
}

impl DatabaseUrl {
    pub fn read(field: &Field<'_>) -> Result<Option<Self>> {
        field.file(|text| Self::parse(text, |ca_file| field.named_file(ca_file)))
    }

    /// Whoever can alter the traffic can mint an admin key, so TLS is never optional, and always verified.
    pub fn parse(text: &str, read_file: impl FnOnce(&str) -> Result<String, String>) -> Result<Self, String> {
        const NOT_A_URL: &str = "not a usable URL; write it like postgres://user:password@host/database, with %-escapes in the password";
        let text = text.trim();
        let has_scheme = text.starts_with("postgres://") || text.starts_with("postgresql://");
        if !has_scheme || text.contains(char::is_control) {
            return Err(NOT_A_URL.into());
        }
        let (start, query) =
            text.split_at(text.rfind('?').filter(|&at| Some(at) > text.find('@')).unwrap_or(text.len()));
        let pairs = || query.trim_start_matches('?').split('&').filter(|pair| !pair.is_empty());
        let value = |name: &str| {
            let last = pairs().filter_map(|pair| pair.strip_prefix(name)).next_back();
            last.map(|value| percent_decode_str(value).decode_utf8_lossy())
        };
        let others =
            pairs().filter(|pair| !pair.starts_with("sslmode=") && !pair.starts_with("sslrootcert="));
        let others = others.collect::<Vec<_>>().join("&");
        let rest =
            Zeroizing::new(if others.is_empty() { start.to_owned() } else { format!("{start}?{others}") });
        // The parser's message is not shown, as it may quote a part of the password.
        let mut settings: tokio_postgres::Config =
            rest.parse().map_err(|_| format!("{NOT_A_URL}, and no parameter for client certificates"))?;
        if settings.get_hosts().is_empty() {
            return Err("the URL names no host; add one, or ?host=/run/postgresql for a socket".into());
        }

        let ca_file = value("sslrootcert=");
        let has_tls = match value("sslmode=").as_deref() {
            Some("disable") => false,
            Some("require" | "verify-ca" | "verify-full") => true,
            None | Some("prefer" | "allow") => {
                ca_file.is_some()
                    || !settings.get_hosts().iter().all(is_local)
                    || !settings.get_hostaddrs().iter().all(IpAddr::is_loopback)
            }
            Some(_) => return Err("not an sslmode; use verify-full or disable".into()),
        };
        let ca = ca_file.filter(|file| has_tls && file != "system").map(|file| read_file(&file));
        let ca = ca.transpose().map_err(|problem| format!("sslrootcert: {problem}"))?;
        settings.ssl_mode(if has_tls { SslMode::Require } else { SslMode::Disable });
        // A standby may lag, and would hide a revocation.
        settings.target_session_attrs(TargetSessionAttrs::ReadWrite);
        settings.connect_timeout(*settings.get_connect_timeout().unwrap_or(&HOST_CONNECT_TIMEOUT));
        settings.application_name(settings.get_application_name().unwrap_or("tokengate").to_owned());
        let tls = has_tls.then(|| client_config(ca.as_deref())).transpose()?;
        Ok(Self { tls, settings, source: (text.to_owned().into(), ca) })
    }
}

impl PartialEq for DatabaseUrl {
    fn eq(&self, other: &Self) -> bool {
        self.source == other.source
    }
}

fn is_local(host: &Host) -> bool {
    let Host::Tcp(name) = host else { return true };
    name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_machine_or_an_explicit_disable_does_without_tls() {
        let is_plain = |url: &str| {
            DatabaseUrl::parse(url, |_| Err("none".into()))
                .is_ok_and(|url| url.settings.get_ssl_mode() == SslMode::Disable)
        };
        let plain = [
            "u:p?w@localhost/d",
            "[::1]:5/d?sslmode=prefer",
            "/d?host=/run/postgresql",
            "db.test/d?sslmode=disable",
        ];
        assert_eq!(plain.map(|rest| is_plain(&format!("postgres://{rest}\n"))), [true; 4]);
        let others = [
            "db.test/d",
            "db.test/d?sslmode=prefer",
            "localhost,db.test/d",
            "localhost/d?hostaddr=192.0.2.1",
            "localhost/d?sslmode=require",
            "localhost/d?sslrootcert=ca",
        ];
        assert_eq!(others.map(|rest| is_plain(&format!("postgres://{rest}"))), [false; 6]);
    }
}
