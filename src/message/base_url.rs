//! The base URLs of the gate and its upstream.

use std::fmt;

use http::Uri;
use http::uri::Authority;

/// A normalized `http` or `https` URL without userinfo, query or fragment.
#[derive(Clone, Debug, PartialEq)]
pub struct BaseUrl {
    pub https: bool,
    /// In lower case, and without the scheme's default port.
    pub authority: Authority,
    /// Without a trailing slash, so empty for the root.
    pub path: String,
}

impl BaseUrl {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const NOT_A_URL: &str = "not a URL; write it like http://127.0.0.1:9090 or https://example.com/app";
        let text = text.trim();
        let uri: Uri = text.parse().map_err(|_| NOT_A_URL)?;
        let https = match uri.scheme_str() {
            Some("http") => false,
            Some("https") => true,
            _ => return Err(NOT_A_URL),
        };
        let authority = uri.authority().filter(|authority| !authority.host().is_empty()).ok_or(NOT_A_URL)?;
        if authority.as_str().contains('@') {
            let problem =
                "the URL holds a user name or password; remove it, as secrets live in their own files";
            return Err(problem);
        }
        if authority.as_str() != authority.host() && authority.port_u16().is_none_or(|port| port == 0) {
            return Err("the port is not a number from 1 to 65535; correct it");
        }
        if text.contains(['?', '#']) {
            return Err("a base URL has no query or fragment; remove everything from the ? or #");
        }
        let authority = without_default_port(authority.as_str(), https).to_ascii_lowercase().parse();
        Ok(Self { https, authority: authority.map_err(|_| NOT_A_URL)?, path: parse_base_path(uri.path())? })
    }

    /// Splits an absolute URL into its origin and the unparsed rest.
    pub fn split(url: &str) -> Option<(Self, &str)> {
        let host_start = url.find("://")? + "://".len();
        let host_length = url[host_start..].split(['/', '?', '#']).next()?.len();
        let (origin, rest) = url.split_at(host_start + host_length);
        Some((Self::parse(origin).ok()?, rest))
    }

    /// Scheme and authority.
    pub fn origin(&self) -> String {
        format!("{}://{}", if self.https { "https" } else { "http" }, self.authority)
    }

    /// Whether a `Host` header value matches this URL's authority.
    pub fn has_host(&self, host: &str) -> bool {
        without_default_port(host, self.https).eq_ignore_ascii_case(self.authority.as_str())
    }

    pub fn is_loopback(&self) -> bool {
        let (host, _) = self.address();
        host == "localhost" || host.parse().is_ok_and(|address: std::net::IpAddr| address.is_loopback())
    }

    /// What to connect to: the host without an IPv6 address's brackets, and the port.
    pub fn address(&self) -> (&str, u16) {
        let port = self.authority.port_u16().unwrap_or(if self.https { 443 } else { 80 });
        (self.authority.host().trim_matches(['[', ']']), port)
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.origin(), self.path)
    }
}

pub fn without_default_port(authority: &str, https: bool) -> &str {
    authority.strip_suffix(if https { ":443" } else { ":80" }).unwrap_or(authority)
}

/// Validates a path prefix that is safe in links and headers without escaping.
pub fn parse_base_path(text: &str) -> Result<String, &'static str> {
    let path = text.trim().trim_end_matches('/');
    let is_plain = |segment: &str| {
        !matches!(segment, "" | "." | "..")
            && segment.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~%@:+=,".contains(&byte))
    };
    if path.is_empty() || path.strip_prefix('/').is_some_and(|rest| rest.split('/').all(is_plain)) {
        Ok(path.to_owned())
    } else {
        Err("the path must start with / and have only letters, digits and -._~ between slashes, like /_gate")
    }
}
