//! Reads text files in the encodings that editors and shells produce: UTF-8 and UTF-16.

use std::fs::File;
use std::io::{self, Read};

use zeroize::Zeroizing;

const MAX_FILE_SIZE: u64 = 64 * 1024 * 1024;

/// The detected encoding of a file, kept so that an edit can write it back unchanged.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Encoding {
    Utf8,
    Utf8WithBom,
    Utf16Le,
    Utf16Be,
}

/// Reads a file of at most 64 MiB. The error suggests a fix; the caller adds the file name.
pub fn read_text(file: io::Result<File>) -> Result<(Zeroizing<String>, Encoding), String> {
    let file = file.map_err(describe)?;
    let length = file.metadata().map_or(0, |metadata| metadata.len());
    let mut bytes = Vec::with_capacity(length.min(MAX_FILE_SIZE) as usize + 1);
    file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes).map_err(describe)?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err("the file is larger than the limit of 64 MiB; check that it is the right one".to_owned());
    }
    decode(bytes).map(|(text, encoding)| (Zeroizing::new(text), encoding))
}

fn describe(error: io::Error) -> String {
    match error.kind() {
        io::ErrorKind::NotFound => "no such file; check the path".to_owned(),
        io::ErrorKind::PermissionDenied => "permission denied; let this user read the file".to_owned(),
        _ => format!("cannot be read: {error}"),
    }
}

pub fn decode(mut bytes: Vec<u8>) -> Result<(String, Encoding), String> {
    let (text, encoding) = match bytes.as_slice() {
        [0xff, 0xfe, rest @ ..] => (decode_utf16(rest, u16::from_le_bytes)?, Encoding::Utf16Le),
        [0xfe, 0xff, rest @ ..] => (decode_utf16(rest, u16::from_be_bytes)?, Encoding::Utf16Be),
        [0xef, 0xbb, 0xbf, ..] => (decode_utf8(bytes.split_off(3))?, Encoding::Utf8WithBom),
        _ => (decode_utf8(bytes)?, Encoding::Utf8),
    };
    if text.contains('\0') {
        return Err("the file has NUL bytes, as UTF-32 or UTF-16 without a BOM does; save it as UTF-8".into());
    }
    Ok((text, encoding))
}

fn decode_utf8(bytes: Vec<u8>) -> Result<String, String> {
    String::from_utf8(bytes).map_err(|error| {
        let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        let line = valid.split(|&byte| byte == b'\n').count();
        format!("line {line} is not valid UTF-8; save the file as UTF-8")
    })
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    const INVALID: &str = "the file is broken UTF-16; save it again, as UTF-8";
    let (pairs, []) = bytes.as_chunks::<2>() else { return Err(INVALID.to_owned()) };
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .map_err(|_| INVALID.to_owned())
}

/// The 1-based `line:column` of a byte offset.
pub fn position(text: &str, offset: usize) -> String {
    let before = &text[..text.floor_char_boundary(offset)];
    let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
    format!("{}:{column}", before.split('\n').count())
}
