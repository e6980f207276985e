//! URLs as clients send them. `http::Uri` refuses bytes that curl, Grafana and old browsers do not escape.

use std::borrow::Cow;

use percent_encoding::{CONTROLS, percent_encode};

/// A request's path and query, byte for byte.
#[derive(Clone)]
pub struct RequestTarget {
    bytes: Box<[u8]>,
    path_length: usize,
}

impl RequestTarget {
    /// A fragment is the client's own business, and is left out.
    pub fn new(sent: &[u8]) -> Self {
        let path_length = sent.iter().position(|byte| matches!(byte, b'?' | b'#')).unwrap_or(sent.len());
        let sent = &sent[..path_length + before(&sent[path_length..], b"#").len()];
        if path_length == 0 {
            return Self { bytes: [b"/", sent].concat().into(), path_length: 1 };
        }
        Self { bytes: sent.into(), path_length }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn path(&self) -> &[u8] {
        &self.bytes[..self.path_length]
    }

    /// The same without the first `length` bytes of its path.
    #[cfg(feature = "cli")]
    pub fn without(&self, length: usize) -> Self {
        Self::new(&self.bytes[length.min(self.path_length)..])
    }

    /// Without the question mark.
    pub fn query(&self) -> &[u8] {
        self.bytes.get(self.path_length + 1..).unwrap_or_default()
    }
}

impl From<&http::Uri> for RequestTarget {
    fn from(uri: &http::Uri) -> Self {
        // CONNECT's target has no path, and must not be taken for the root.
        Self::new(uri.path_and_query().map_or("*", |target| target.as_str()).as_bytes())
    }
}

/// An absolute URL, cut into its parts and not checked any further.
#[derive(Clone, Copy)]
pub struct Url<'a> {
    pub scheme: &'a [u8],
    pub authority: &'a [u8],
    /// Path, query and fragment.
    pub rest: &'a [u8],
}

impl<'a> Url<'a> {
    pub fn split(text: &'a [u8]) -> Option<Self> {
        let (scheme, after) =
            text.split_at(text.iter().take_while(|byte| byte.is_ascii_alphabetic()).count());
        let after = after.strip_prefix(b"://").filter(|_| !scheme.is_empty())?;
        let (authority, rest) = after.split_at(before(after, b"/?#").len());
        Some(Self { scheme, authority, rest })
    }

    /// The same, only if no parser could find another path in it.
    pub fn split_plain(text: &'a [u8]) -> Option<Self> {
        Self::split(text).filter(|url| is_host(url.authority) && url.rest.starts_with(b"/"))
    }

    pub fn is_https(&self) -> bool {
        self.scheme.eq_ignore_ascii_case(b"https")
    }
}

/// A path as it is, or the path and query of a URL.
pub fn path_in(reference: &[u8]) -> Option<&[u8]> {
    if reference.starts_with(b"/") {
        Some(reference)
    } else {
        Url::split_plain(reference).map(|url| url.rest)
    }
}

/// Whether this is a name or an address with an optional port, as `Host` must be.
pub fn is_host(authority: &[u8]) -> bool {
    let (name, port) = split_port(authority);
    let is_name = match name {
        [b'[', address @ .., b']'] => {
            !address.is_empty() && address.iter().all(|byte| byte.is_ascii_hexdigit() || b":.".contains(byte))
        }
        [] | [b'.', ..] => false,
        _ => {
            let step = |previous: u8, &byte: &u8| {
                let is_allowed = byte.is_ascii_alphanumeric()
                    || matches!(byte, b'-' | b'_' | b'~')
                    || (byte == b'.' && previous != b'.');
                is_allowed.then_some(byte)
            };
            name.iter().try_fold(0, step).is_some()
        }
    };
    is_name && port.len() <= "65535".len() && port.iter().all(u8::is_ascii_digit)
}

/// The name in a `Host`, as services are looked up by it: in lower case, without port or final dot.
pub fn host_name(authority: &[u8]) -> Option<Cow<'_, str>> {
    let name = str::from_utf8(split_port(authority).0).ok().filter(|_| is_host(authority))?;
    let name = name.strip_suffix('.').unwrap_or(name);
    Some(if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        name.to_ascii_lowercase().into()
    } else {
        name.into()
    })
}

/// The host, and the port without its colon.
pub fn split_port(authority: &[u8]) -> (&[u8], &[u8]) {
    match authority.iter().rposition(|byte| matches!(byte, b':' | b']')) {
        Some(colon) if authority[colon] == b':' => (&authority[..colon], &authority[colon + 1..]),
        _ => (authority, &[]),
    }
}

/// The same URL, with whatever is not ASCII escaped.
pub fn as_text(bytes: &[u8]) -> Cow<'_, str> {
    percent_encode(bytes, CONTROLS).into()
}

/// A path and query as the browser knows them: with the sub-path that a proxy in front may have removed.
pub fn with_base(base: &str, received: &str) -> String {
    let has_base =
        received.strip_prefix(base).is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?']));
    if has_base { received.to_owned() } else { format!("{base}{received}") }
}

pub fn query_value(query: &[u8], name: &str) -> Option<String> {
    form_urlencoded::parse(query).find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

/// Up to the first of `marks`, or all of it.
#[inline]
pub fn before<'a>(bytes: &'a [u8], marks: &[u8]) -> &'a [u8] {
    &bytes[..bytes.iter().position(|byte| marks.contains(byte)).unwrap_or(bytes.len())]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_its_path_only_if_the_host_cannot_hide_another() {
        for url in ["/a?b", "http://h/a?b", "HTTPS://[::1]:8443/a?b", "http://my_app.:/a?b"] {
            assert_eq!(path_in(url.as_bytes()), Some(&b"/a?b"[..]), "{url}");
        }
        for url in [
            "a",
            "http://h",
            "http://h?/a",
            "http://h#/a",
            "http://h%2Fb/a",
            "http://h\\b/a",
            "http://u@h/a",
            "http:///a",
        ] {
            assert_eq!(path_in(url.as_bytes()), None, "{url}");
        }
    }
}
