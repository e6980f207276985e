//! Validates and compares OAuth redirect URIs.

use crate::message::BaseUrl;

/// Schemes that no app may use, because a browser would run, show or fetch such a URI itself.
const RESERVED_SCHEMES: &str = "about blob chrome content data file filesystem ftp http https intent jar javascript livescript mailto mocha resource sms tel vbscript view-source ws wss smb cifs afp nfs search-ms";

/// Prefixes of schemes that pass the rest of the URI to a browser or to the operating system.
const RESERVED_SCHEME_PREFIXES: [&str; 7] =
    ["web+", "googlechrome", "microsoft-edge", "firefox", "opera", "brave", "ms-"];

/// A valid redirect URI.
pub enum Redirect<'a> {
    /// The origin, and the rest of the URI.
    Web(BaseUrl, &'a str),
    /// A native app's private-use scheme (RFC 8252, section 7.1), with the host if one follows.
    App(&'a str),
}

impl<'a> Redirect<'a> {
    pub fn parse(uri: &'a str) -> Result<Self, &'static str> {
        // Browsers treat a backslash as a slash, so the real host could differ from the one on the consent page.
        let is_plain = uri.bytes().all(|byte| byte.is_ascii_graphic() && !b"#\\".contains(&byte));
        let web = BaseUrl::split(uri).filter(|(origin, _)| origin.https || origin.is_loopback());
        let app = || {
            let (scheme, rest) =
                uri.split_once(":/").filter(|(scheme, _)| is_app_scheme(&scheme.to_ascii_lowercase()))?;
            let host = rest.strip_prefix('/').and_then(|rest| rest.split(['/', '?']).next());
            let start = &uri[..scheme.len() + host.map_or(1, |host| 3 + host.len())];
            (start.len() <= 200 && !start.contains('@')).then_some(Self::App(start))
        };
        match web.map(|(origin, rest)| Self::Web(origin, rest)).or_else(app) {
            Some(redirect) if is_plain => Ok(redirect),
            _ => Err(
                "a redirect URI must be https, http on loopback, or an app's own scheme, and have no fragment",
            ),
        }
    }

    /// Exact comparison, except that on loopback an empty path equals `/`.
    pub fn is_same(one: &str, other: &str) -> bool {
        one == other || loopback_parts(one).is_some_and(|parts| Some(parts) == loopback_parts(other))
    }

    /// Like `is_same`, but a native app on loopback may use any port (RFC 8252, section 7.3).
    pub fn matches_registered(registered: &str, given: &str) -> bool {
        let without_port =
            |uri| loopback_parts(uri).map(|(origin, rest)| (origin.address().0.to_owned(), rest));
        registered == given
            || without_port(registered).is_some_and(|parts| Some(parts) == without_port(given))
    }

    /// The redirect's target as the consent page shows it.
    pub fn display_host(&self) -> String {
        match self {
            Self::Web(origin, _) => origin.authority.to_string(),
            Self::App(start) => start.to_ascii_lowercase(),
        }
    }
}

fn loopback_parts(uri: &str) -> Option<(BaseUrl, &str)> {
    let Redirect::Web(origin, rest) = Redirect::parse(uri).ok()? else { return None };
    (!origin.https).then(|| (origin, rest.strip_prefix('/').unwrap_or(rest)))
}

fn is_app_scheme(scheme: &str) -> bool {
    scheme.starts_with(|first: char| first.is_ascii_alphabetic())
        && (2..=100).contains(&scheme.len())
        && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte))
        && !RESERVED_SCHEMES.split(' ').any(|taken| taken == scheme)
        && !RESERVED_SCHEME_PREFIXES.iter().any(|start| scheme.starts_with(start))
        && !scheme.contains("http")
}
