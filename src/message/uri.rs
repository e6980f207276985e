//! Lenient parsing of request targets and URLs. `http::Uri` rejects bytes that curl, Grafana and old browsers
//! leave unescaped.

use std::borrow::Cow;

use percent_encoding::{CONTROLS, percent_encode};

/// A request's path and query, byte for byte.
#[derive(Clone)]
pub struct RequestTarget {
    bytes: Box<[u8]>,
    path_length: usize,
}

impl RequestTarget {
    /// Drops a fragment, which is not part of the target URI (RFC 9110 §7.1). An empty path becomes `/`.
    pub fn new(raw: &[u8]) -> Self {
        let path_length = memchr::memchr2(b'?', b'#', raw).unwrap_or(raw.len());
        let raw = &raw[..path_length + before(&raw[path_length..], b"#").len()];
        if path_length == 0 {
            return Self { bytes: [b"/", raw].concat().into(), path_length: 1 };
        }
        Self { bytes: raw.into(), path_length }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn path(&self) -> &[u8] {
        &self.bytes[..self.path_length]
    }

    /// This target without the first `length` bytes of its path.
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
        // A CONNECT target has no path, and must not be mistaken for `/`.
        Self::new(uri.path_and_query().map_or("*", |target| target.as_str()).as_bytes())
    }
}

/// An absolute URL, split into its components but not validated.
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
        let after = after.strip_prefix(b"://")?;
        let (authority, rest) = after.split_at(before(after, b"/?#").len());
        if scheme.is_empty() { None } else { Some(Self { scheme, authority, rest }) }
    }

    /// Like [`Self::split`], but requires a valid authority followed by `/`, so that all URL parsers agree on the
    /// path.
    pub fn split_strict(text: &'a [u8]) -> Option<Self> {
        Self::split(text).filter(|url| is_host(url.authority) && url.rest.starts_with(b"/"))
    }

    pub fn is_https(&self) -> bool {
        self.scheme.eq_ignore_ascii_case(b"https")
    }
}

/// The path and query of an absolute path or an absolute URL.
pub fn path_in(reference: &[u8]) -> Option<&[u8]> {
    if reference.starts_with(b"/") { Some(reference) } else { Some(Url::split_strict(reference)?.rest) }
}

/// Whether `authority` is a host name or IP address with an optional port, as `Host` requires (RFC 9110 §7.2).
/// Stricter than the grammar: no percent-encoding, sub-delimiters or empty labels.
pub fn is_host(authority: &[u8]) -> bool {
    let (name, port) = split_port(authority);
    let is_name = match name {
        [b'[', address @ .., b']'] => {
            !address.is_empty() && address.iter().all(|byte| byte.is_ascii_hexdigit() || b":.".contains(byte))
        }
        [] | [b'.', ..] => false,
        _ => {
            let step = |previous: u8, &byte: &u8| {
                let is_allowed = matches!(byte, b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b'-' | b'_' | b'~');
                (is_allowed || (byte == b'.' && previous != b'.')).then_some(byte)
            };
            name.iter().try_fold(0, step).is_some()
        }
    };
    is_name && port.len() <= "65535".len() && port.iter().all(u8::is_ascii_digit)
}

/// The host name used for routing: in lower case, without the port or a trailing dot.
pub fn host_name(authority: &[u8]) -> Option<Cow<'_, str>> {
    if !is_host(authority) {
        return None;
    }
    let name = str::from_utf8(split_port(authority).0).ok()?;
    let name = name.strip_suffix('.').unwrap_or(name);
    let has_uppercase = name.bytes().any(|byte| byte.is_ascii_uppercase());
    Some(if has_uppercase { name.to_ascii_lowercase().into() } else { name.into() })
}

/// The host, and the port without its colon.
pub fn split_port(authority: &[u8]) -> (&[u8], &[u8]) {
    match authority.iter().rposition(|byte| matches!(byte, b':' | b']')) {
        Some(colon) if authority[colon] == b':' => (&authority[..colon], &authority[colon + 1..]),
        _ => (authority, &[]),
    }
}

/// Converts a URL to text by percent-encoding control and non-ASCII bytes.
pub fn as_text(bytes: &[u8]) -> Cow<'_, str> {
    percent_encode(bytes, CONTROLS).into()
}

/// The path and query as the browser sees them: restores `base` if a proxy in front has stripped it.
pub fn with_base(base: &str, received: &str) -> String {
    let has_base =
        received.strip_prefix(base).is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?']));
    if has_base { received.to_owned() } else { format!("{base}{received}") }
}

pub fn query_value(query: &[u8], name: &str) -> Option<String> {
    form_urlencoded::parse(query).find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}

/// The bytes before the first delimiter, or all bytes if there is no delimiter.
#[inline]
pub fn before<'a>(bytes: &'a [u8], delimiters: &[u8]) -> &'a [u8] {
    &bytes[..bytes.iter().position(|byte| delimiters.contains(byte)).unwrap_or(bytes.len())]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn path_is_extracted_only_after_a_valid_authority() {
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
