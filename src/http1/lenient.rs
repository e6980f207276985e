//! Normalizes a malformed head into a form that httparse accepts, where the meaning is unambiguous.
//!
//! This is the slow path: it sees only heads that httparse has rejected, and httparse validates the result.

use super::Malformed;
use crate::message::before;

/// A normalized head, or its complete lines so far.
pub struct NormalizedHead<'a> {
    pub text: Vec<u8>,
    /// How many bytes of the input `text` replaces.
    pub length: usize,
    /// The request target as received. `text` has `/` in its place, because httparse accepts only UTF-8.
    pub target: &'a [u8],
}

/// Repairs little, because a proxy in front may parse the request differently (request smuggling).
///
/// Whitespace before the colon and obs-fold are rejected (RFC 9112 §5.1, §5.2). More lenient than RFC 9112 §2.2:
/// a line with no colon, or whose name is not a token, is dropped unless it resembles a framing header.
pub fn normalize_request(bytes: &[u8]) -> Result<NormalizedHead<'_>, Malformed> {
    normalize(bytes, request_line, |line, text| {
        let name = before(line, b":");
        if name.is_empty() || !name.iter().all(|&byte| byte > b' ' && byte != 0x7f) {
            return Err(Malformed::Head);
        }
        if name.len() < line.len() && is_token(name) {
            text.extend([line, b"\r\n"].concat());
        } else if resembles_framing_header(name) {
            return Err(Malformed::Length);
        }
        Ok(())
    })
}

/// Removes whitespace before the colon (RFC 9112 §5.1), unfolds obs-fold (§5.2), replaces control characters with
/// spaces (RFC 9110 §5.5) and drops lines that are not fields. Stricter than the RFCs: a framing header is never
/// repaired, and fails the response.
pub fn normalize_response(bytes: &[u8]) -> Result<NormalizedHead<'_>, Malformed> {
    // An obs-fold line is appended to the previous field, or dropped with it.
    let mut previous_was_kept = false;
    let mut previous_was_framing = false;
    normalize(bytes, status_line, |line, text| {
        let cleaned: Vec<u8> =
            line.iter().map(|&byte| if byte.is_ascii_control() { b' ' } else { byte }).collect();
        let (name, is_obs_fold) = (before(&cleaned, b":"), cleaned[0] == b' ');
        let is_field = name.len() < cleaned.len() && is_token(name.trim_ascii_end());
        let is_well_formed = is_field && is_token(name) && cleaned == line;
        if (resembles_framing_header(name) && !is_well_formed) || (is_obs_fold && previous_was_framing) {
            return Err(Malformed::Length);
        }
        if is_obs_fold && previous_was_kept {
            text.truncate(text.len() - "\r\n".len());
            text.extend([b" ", cleaned.trim_ascii(), b"\r\n"].concat());
        } else if !is_obs_fold {
            (previous_was_kept, previous_was_framing) = (is_field, resembles_framing_header(name));
            if is_field {
                text.extend([name.trim_ascii_end(), &cleaned[name.len()..], b"\r\n"].concat());
            }
        }
        Ok(())
    })
}

/// The replacement start line, and the original request target (empty for a response).
type StartLine<'a> = Option<(Vec<u8>, &'a [u8])>;

/// Lines end in CRLF or a bare LF. A bare CR or a NUL is rejected (RFC 9112 §2.2, RFC 9110 §5.5).
fn normalize<'a>(
    bytes: &'a [u8],
    normalize_start_line: fn(&'a [u8]) -> StartLine<'a>,
    mut append_field: impl FnMut(&[u8], &mut Vec<u8>) -> Result<(), Malformed>,
) -> Result<NormalizedHead<'a>, Malformed> {
    let mut head = NormalizedHead { text: Vec::new(), length: 0, target: &[] };
    for raw_line in bytes.split_inclusive(|&byte| byte == b'\n') {
        let is_first = head.length == 0;
        let without_lf = raw_line.strip_suffix(b"\n").unwrap_or(raw_line);
        let line = without_lf.strip_suffix(b"\r").unwrap_or(without_lf);
        // A leading control character means another protocol, such as TLS, so fail without waiting for a line
        // end.
        if line.contains(&0) || line.contains(&b'\r') || (is_first && raw_line[0].is_ascii_control()) {
            return Err(Malformed::Head);
        }
        if without_lf.len() == raw_line.len() {
            break;
        }
        head.length += raw_line.len();
        if is_first {
            (head.text, head.target) = normalize_start_line(line).ok_or(Malformed::Head)?;
        } else if line.is_empty() {
            head.text.extend(b"\r\n");
            break;
        } else {
            append_field(line, &mut head.text)?;
        }
    }
    Ok(head)
}

/// Accepts repeated spaces between the parts. RFC 9112 §3 also permits other whitespace, which is rejected here.
fn request_line(line: &[u8]) -> StartLine<'_> {
    let [method, target, version] = words(line).collect::<Vec<_>>()[..] else { return None };
    let is_valid = line[0] != b' ' && !target.iter().any(u8::is_ascii_control);
    is_valid.then_some(([method, b" / ", normalize_version(version)?, b"\r\n"].concat(), target))
}

/// Accepts repeated spaces (RFC 9112 §4), and drops the words of the reason phrase that have control characters.
fn status_line(line: &[u8]) -> StartLine<'_> {
    let mut words = words(line);
    let start = [normalize_version(words.next()?)?, words.next()?];
    let reason = words.filter(|word| !word.iter().any(u8::is_ascii_control));
    Some(([&start.into_iter().chain(reason).collect::<Vec<_>>().join(&b' ')[..], b"\r\n"].concat(), &[]))
}

fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|&byte| byte == b' ').filter(|word| !word.is_empty())
}

/// A higher minor version is processed as HTTP/1.1 (RFC 9110 §6.2).
fn normalize_version(version: &[u8]) -> Option<&'static [u8]> {
    match version.strip_prefix(b"HTTP/1.")? {
        b"0" => Some(b"HTTP/1.0"),
        [b'1'..=b'9'] => Some(b"HTTP/1.1"),
        _ => None,
    }
}

/// RFC 9110 §5.6.2.
fn is_token(name: &[u8]) -> bool {
    !name.is_empty()
        && name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte))
}

/// Whether a laxer parser could read `name` as Content-Length or Transfer-Encoding.
fn resembles_framing_header(name: &[u8]) -> bool {
    let letters: Vec<u8> =
        name.iter().filter(|byte| byte.is_ascii_alphabetic()).map(u8::to_ascii_lowercase).collect();
    letters.starts_with(b"contentlength") || letters.starts_with(b"transferencoding")
}
