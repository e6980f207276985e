//! Header names, as loosely as some servers read them.

/// Whether a server could take `name` for one that starts with `prefix`.
///
/// CGI and its heirs turn `-`, `_`, `.` and other marks alike into underscores.
pub fn starts_with_normalized(name: &[u8], prefix: &str) -> bool {
    let alike = |(sent, meant): (u8, u8)| sent == meant || (meant == b'-' && !sent.is_ascii_alphanumeric());
    name.len() >= prefix.len() && name.iter().copied().zip(prefix.bytes()).all(alike)
}

pub fn matches_normalized(name: &[u8], meant: &str) -> bool {
    name.len() == meant.len() && starts_with_normalized(name, meant)
}

pub fn is_method_override(name: &[u8]) -> bool {
    ["x-http-method-override", "x-http-method", "x-method-override"]
        .iter()
        .any(|meant| matches_normalized(name, meant))
}

pub fn is_copy_source(name: &[u8]) -> bool {
    matches_normalized(name, "x-amz-copy-source")
}

/// Whether this is a forwarding header, which only a proxy may set.
pub fn is_forwarding(name: &[u8]) -> bool {
    starts_with_normalized(name, "x-forwarded-")
        || ["x-real-ip", SCRIPT_NAME, "forwarded"].iter().any(|meant| matches_normalized(name, meant))
}

/// Some WSGI apps cut its value off the front of the path.
pub const SCRIPT_NAME: &str = "x-script-name";
