//! Header names, as loosely as some servers read them.

/// Whether a server could take `name` for one that starts with `prefix`.
///
/// CGI and its heirs turn `-`, `_`, `.` and other marks alike into underscores.
pub fn could_start_with(name: &[u8], prefix: &str) -> bool {
    let alike = |(sent, meant): (u8, u8)| sent == meant || (meant == b'-' && !sent.is_ascii_alphanumeric());
    name.len() >= prefix.len() && name.iter().copied().zip(prefix.bytes()).all(alike)
}

pub fn could_be(name: &[u8], meant: &str) -> bool {
    name.len() == meant.len() && could_start_with(name, meant)
}

pub fn is_method_override(name: &[u8]) -> bool {
    ["x-http-method-override", "x-http-method", "x-method-override"].iter().any(|meant| could_be(name, meant))
}

pub fn is_copy_source(name: &[u8]) -> bool {
    could_be(name, "x-amz-copy-source")
}
