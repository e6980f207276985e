//! Matches header names as loosely as CGI-style servers do, so that `X_Real_IP` cannot bypass a check on `X-Real-IP`.

/// Whether a server could take `name` for one that starts with `prefix`.
///
/// CGI, WSGI and the like turn `-`, `_`, `.` and other punctuation into underscores.
pub fn starts_with_normalized(name: &[u8], prefix: &str) -> bool {
    let alike =
        |(sent, expected): (u8, u8)| sent == expected || (expected == b'-' && !sent.is_ascii_alphanumeric());
    name.len() >= prefix.len() && name.iter().copied().zip(prefix.bytes()).all(alike)
}

pub fn matches_normalized(name: &[u8], expected: &str) -> bool {
    name.len() == expected.len() && starts_with_normalized(name, expected)
}

pub fn is_method_override(name: &[u8]) -> bool {
    ["x-http-method-override", "x-http-method", "x-method-override"]
        .iter()
        .any(|expected| matches_normalized(name, expected))
}

pub fn is_copy_source(name: &[u8]) -> bool {
    matches_normalized(name, "x-amz-copy-source")
}

/// Whether this is a forwarding header, which only a proxy may set.
pub fn is_forwarding(name: &[u8]) -> bool {
    starts_with_normalized(name, "x-forwarded-")
        || ["x-real-ip", SCRIPT_NAME, "forwarded"].iter().any(|expected| matches_normalized(name, expected))
}

/// Some WSGI apps strip this header's value from the front of the path.
pub const SCRIPT_NAME: &str = "x-script-name";
