//! Where a client may have its code sent.

use crate::message::BaseUrl;

/// A browser would run, show or fetch these itself.
const NO_APPS: &str = "about blob chrome content data file filesystem ftp http https intent jar javascript livescript mailto mocha resource sms tel vbscript view-source ws wss smb cifs afp nfs search-ms";

/// These hand the rest of the URI to a browser or to the system.
const NO_APPS_START: [&str; 7] =
    ["web+", "googlechrome", "microsoft-edge", "firefox", "opera", "brave", "ms-"];

pub enum Redirect<'a> {
    /// Its site, and the rest of it.
    Web(BaseUrl, &'a str),
    /// A scheme that an app on the person's device has claimed (RFC 8252 section 7.1), with the host if one follows.
    App(&'a str),
}

impl<'a> Redirect<'a> {
    pub fn parse(uri: &'a str) -> Result<Self, &'static str> {
        // Browsers read a backslash as a slash, which could make the host another than the one that is shown.
        let is_plain = uri.bytes().all(|byte| byte.is_ascii_graphic() && !b"#\\".contains(&byte));
        let web = BaseUrl::split(uri)
            .filter(|(site, _)| site.https || site.is_loopback())
            .map(|(site, rest)| Self::Web(site, rest));
        let app = || {
            let (scheme, rest) =
                uri.split_once(":/").filter(|(scheme, _)| is_an_apps(&scheme.to_ascii_lowercase()))?;
            let host = rest.strip_prefix('/').and_then(|rest| rest.split(['/', '?']).next());
            let start = &uri[..scheme.len() + host.map_or(1, |host| 3 + host.len())];
            (start.len() <= 200 && !start.contains('@')).then_some(Self::App(start))
        };
        web.or_else(app).filter(|_| is_plain).ok_or(
            "a redirect URI must be https, http on loopback, or an app's own scheme, and have no fragment",
        )
    }

    /// Letter for letter, except that on loopback an empty path is `/`.
    pub fn is_same(one: &str, other: &str) -> bool {
        one == other || loopback_parts(one).is_some_and(|parts| Some(parts) == loopback_parts(other))
    }

    /// The same, except that a native app on loopback may also use any port (RFC 8252).
    pub fn fits(registered: &str, given: &str) -> bool {
        let without_port = |uri| loopback_parts(uri).map(|(site, rest)| (site.address().0.to_owned(), rest));
        registered == given
            || without_port(registered).is_some_and(|parts| Some(parts) == without_port(given))
    }

    /// For a person to judge by.
    pub fn shown(&self) -> String {
        match self {
            Self::Web(site, _) => site.authority.to_string(),
            Self::App(start) => start.to_ascii_lowercase(),
        }
    }
}

fn loopback_parts(uri: &str) -> Option<(BaseUrl, &str)> {
    match Redirect::parse(uri).ok()? {
        Redirect::Web(site, rest) if !site.https => Some((site, rest.strip_prefix('/').unwrap_or(rest))),
        _ => None,
    }
}

fn is_an_apps(scheme: &str) -> bool {
    scheme.starts_with(|first: char| first.is_ascii_alphabetic())
        && (2..=100).contains(&scheme.len())
        && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte))
        && !NO_APPS.split(' ').any(|taken| taken == scheme)
        && !NO_APPS_START.iter().any(|start| scheme.starts_with(start))
        && !scheme.contains("http")
}
