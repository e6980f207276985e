//! Puts a sloppy head into the form that httparse takes, where that leaves no doubt about what was meant.
//!
//! Only a head that httparse has refused comes here, and the result goes through it again.

use super::Malformed;
use crate::message::before;

/// A head, or as many whole lines of it as have come.
pub struct NormalizedHead<'a> {
    pub text: Vec<u8>,
    /// How many bytes of the original it stands for.
    pub length: usize,
    /// A request's target as sent. `text` has a stand-in, since httparse takes only UTF-8.
    pub target: &'a [u8],
}

/// A client may have the gate and a proxy in front of it read two messages, so little is forgiven.
pub fn request(bytes: &[u8]) -> Result<NormalizedHead<'_>, Malformed> {
    mend(bytes, request_line, |line, text| {
        let name = before(line, b":");
        if name.is_empty() || !name.iter().all(|&byte| byte > b' ' && byte != 0x7f) {
            return Err(Malformed::Head);
        }
        if name.len() < line.len() && is_token(name) {
            text.extend([line, b"\r\n"].concat());
        } else if could_frame(name) {
            return Err(Malformed::Length);
        }
        Ok(())
    })
}

pub fn reply(bytes: &[u8]) -> Result<NormalizedHead<'_>, Malformed> {
    // Whether the line before was kept, and so can be continued.
    let mut may_continue = false;
    let mut was_framing = false;
    mend(bytes, status_line, |line, text| {
        let prune: Vec<u8> =
            line.iter().map(|&byte| if byte.is_ascii_control() { b' ' } else { byte }).collect();
        let (name, is_continuation) = (before(&prune, b":"), prune[0] == b' ');
        let is_field = name.len() < prune.len() && is_token(name.trim_ascii_end());
        let is_clean = is_field && is_token(name) && prune == line;
        if (could_frame(name) && !is_clean) || (is_continuation && was_framing) {
            return Err(Malformed::Length);
        }
        if is_continuation && may_continue {
            text.truncate(text.len() - "\r\n".len());
            text.extend([b" ", prune.trim_ascii(), b"\r\n"].concat());
        } else if !is_continuation {
            (may_continue, was_framing) = (is_field, could_frame(name));
            if is_field {
                text.extend([name.trim_ascii_end(), &prune[name.len()..], b"\r\n"].concat());
            }
        }
        Ok(())
    })
}

/// The line to put in place of the first, and the target in it.
type FirstLine<'a> = Option<(Vec<u8>, &'a [u8])>;

fn mend<'a>(
    bytes: &'a [u8],
    first_line: fn(&'a [u8]) -> FirstLine<'a>,
    mut put_field: impl FnMut(&[u8], &mut Vec<u8>) -> Result<(), Malformed>,
) -> Result<NormalizedHead<'a>, Malformed> {
    let mut mended = NormalizedHead { text: Vec::new(), length: 0, target: &[] };
    for sent in bytes.split_inclusive(|&byte| byte == b'\n') {
        let is_first = mended.length == 0;
        let unended = sent.strip_suffix(b"\n").unwrap_or(sent);
        let line = unended.strip_suffix(b"\r").unwrap_or(unended);
        // A control character at the very start is another protocol, whose end there is no use waiting for.
        if line.contains(&0) || line.contains(&b'\r') || (is_first && sent[0].is_ascii_control()) {
            return Err(Malformed::Head);
        }
        if unended.len() == sent.len() {
            break;
        }
        mended.length += sent.len();
        if is_first {
            (mended.text, mended.target) = first_line(line).ok_or(Malformed::Head)?;
        } else if line.is_empty() {
            mended.text.extend(b"\r\n");
            break;
        } else {
            put_field(line, &mut mended.text)?;
        }
    }
    Ok(mended)
}

fn request_line(line: &[u8]) -> FirstLine<'_> {
    let [method, target, version] = words(line).collect::<Vec<_>>()[..] else { return None };
    let is_sound = line[0] != b' ' && !target.iter().any(u8::is_ascii_control);
    is_sound.then_some(([method, b" / ", known_version(version)?, b"\r\n"].concat(), target))
}

fn status_line(line: &[u8]) -> FirstLine<'_> {
    let mut words = words(line);
    let start = [known_version(words.next()?)?, words.next()?];
    let reason = words.filter(|word| !word.iter().any(u8::is_ascii_control));
    Some(([&start.into_iter().chain(reason).collect::<Vec<_>>().join(&b' ')[..], b"\r\n"].concat(), &[]))
}

fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|&byte| byte == b' ').filter(|word| !word.is_empty())
}

/// A later minor version can be read as 1.1.
fn known_version(version: &[u8]) -> Option<&'static [u8]> {
    match version.strip_prefix(b"HTTP/1.")? {
        b"0" => Some(b"HTTP/1.0"),
        [b'1'..=b'9'] => Some(b"HTTP/1.1"),
        _ => None,
    }
}

fn is_token(name: &[u8]) -> bool {
    !name.is_empty()
        && name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte))
}

/// Whether a sloppier reader could take this for the name of a header that frames the body.
fn could_frame(name: &[u8]) -> bool {
    let letters: Vec<u8> =
        name.iter().filter(|byte| byte.is_ascii_alphabetic()).map(u8::to_ascii_lowercase).collect();
    letters.starts_with(b"contentlength") || letters.starts_with(b"transferencoding")
}
