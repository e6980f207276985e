//! The header fields of a message, in the order that they came.
//!
//! A `HeaderMap` hashes each name and allocates for many, which costs more than the whole decision. A head has
//! few fields, so these share one buffer and are searched in turn.

use http::{HeaderMap, HeaderName, HeaderValue};

const SEPARATOR: &[u8] = b": ";
const LINE_END: &[u8] = b"\r\n";

/// Room for the fields that the gate adds.
const SPARE_FIELDS: usize = 8;
const SPARE_BYTES: usize = 384;

/// Names are given and looked for in lower case, but written as they were spelt. No value holds a line break.
#[derive(Clone, Default)]
pub struct Headers {
    /// For each field, also one that was removed: its name in lower case, then its line of HTTP/1.1.
    lines: Vec<u8>,
    fields: Vec<Field>,
}

/// Places in `lines`.
#[derive(Clone, Copy)]
struct Field {
    start: usize,
    line_start: usize,
    end: usize,
}

impl Headers {
    pub fn with_room_for(fields: usize, bytes: usize) -> Self {
        Self {
            lines: Vec::with_capacity(bytes + SPARE_BYTES),
            fields: Vec::with_capacity(fields + SPARE_FIELDS),
        }
    }

    /// httparse has checked every byte of them.
    #[cfg(feature = "cli")]
    pub fn from_parsed(parsed: &[httparse::Header<'_>], length: usize) -> Self {
        let mut headers = Self::with_room_for(parsed.len(), 2 * length);
        for field in parsed {
            let (start, name) = (headers.lines.len(), field.name.as_bytes());
            headers.lines.extend(name.iter().map(u8::to_ascii_lowercase));
            headers.lines.extend_from_slice(name);
            headers.push_value(start, name.len(), field.value);
        }
        headers
    }

    pub fn to_map(&self) -> HeaderMap {
        let mut map = HeaderMap::new();
        for (name, value) in self.iter() {
            // Only a name or a number of fields beyond what a map can hold is left out.
            if let (Ok(name), Ok(value)) = (HeaderName::from_bytes(name), HeaderValue::from_bytes(value)) {
                let _ = map.try_append(name, value);
            }
        }
        map
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.fields.iter().map(|field| (field.name(&self.lines), field.value(&self.lines)))
    }

    /// Each name with its whole line.
    #[cfg(feature = "cli")]
    pub fn lines(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.fields.iter().map(|field| (field.name(&self.lines), &self.lines[field.line_start..field.end]))
    }

    #[inline]
    pub fn all<'a>(&'a self, name: &'a str) -> impl DoubleEndedIterator<Item = &'a [u8]> {
        debug_assert!(!name.contains(char::is_uppercase));
        let named = self.fields.iter().filter(|field| field.is_named(name, &self.lines));
        named.map(|field| field.value(&self.lines))
    }

    #[inline]
    pub fn get(&self, name: &'static str) -> Option<&[u8]> {
        self.all(name).next()
    }

    /// Of two values one is the client's, and there is no telling which.
    #[inline]
    pub fn only(&self, name: &'static str) -> Option<&[u8]> {
        let mut values = self.all(name);
        values.next().filter(|value| !value.is_empty() && values.next().is_none())
    }

    /// The first value, if it is ASCII.
    #[inline]
    pub fn text(&self, name: &'static str) -> Option<&str> {
        self.get(name).filter(|value| value.is_ascii()).and_then(|value| str::from_utf8(value).ok())
    }

    #[inline]
    pub fn has(&self, name: &'static str) -> bool {
        self.get(name).is_some()
    }

    /// The members of a comma-separated header.
    #[inline]
    pub fn items(&self, name: &'static str) -> impl Iterator<Item = &[u8]> {
        self.all(name).flat_map(split_list)
    }

    #[inline]
    #[cfg(feature = "cli")]
    pub fn lists(&self, name: &'static str, wanted: &str) -> bool {
        self.items(name).any(|item| item.eq_ignore_ascii_case(wanted.as_bytes()))
    }

    /// A value that could end its line is left empty.
    #[inline(always)]
    pub fn append(&mut self, name: &'static str, value: impl AsRef<[u8]>) {
        debug_assert!(!name.contains(char::is_uppercase));
        let value = value.as_ref();
        // With no early exit, this looks at many bytes at a time.
        let is_safe =
            value.iter().fold(true, |so_far, &byte| so_far & (!byte.is_ascii_control() | (byte == b'\t')));
        self.push_capitalised(name.as_bytes(), if is_safe { value } else { b"" });
    }

    /// The field keeps the place and the spelling of the first that it replaces.
    #[inline]
    pub fn set(&mut self, name: &'static str, value: impl AsRef<[u8]>) {
        let first =
            self.fields.iter().copied().enumerate().find(|(_, field)| field.is_named(name, &self.lines));
        self.remove(name);
        self.append(name, value);
        if let Some((index, old)) = first {
            self.fields[index..].rotate_right(1);
            self.lines
                .copy_within(old.line_start..old.line_start + name.len(), self.fields[index].line_start);
        }
    }

    #[inline]
    pub fn remove(&mut self, name: &'static str) {
        self.fields.retain(|field| !field.is_named(name, &self.lines));
    }

    pub fn remove_where(&mut self, is_unwanted: impl Fn(&[u8]) -> bool) {
        self.fields.retain(|field| !is_unwanted(field.name(&self.lines)));
    }

    #[inline(always)]
    fn push_capitalised(&mut self, name: &[u8], value: &[u8]) {
        let start = self.lines.len();
        self.lines.extend_from_slice(name);
        // Some servers know a name only in its usual spelling. For a constant name, the compiler works this out.
        let starts_word = |index: usize| index == 0 || name[index - 1] == b'-';
        self.lines
            .extend((0..name.len()).map(|index| {
                if starts_word(index) { name[index].to_ascii_uppercase() } else { name[index] }
            }));
        self.push_value(start, name.len(), value);
    }

    #[inline(always)]
    fn push_value(&mut self, start: usize, name_length: usize, value: &[u8]) {
        self.lines.extend_from_slice(SEPARATOR);
        self.lines.extend_from_slice(value);
        self.lines.extend_from_slice(LINE_END);
        self.fields.push(Field { start, line_start: start + name_length, end: self.lines.len() });
    }
}

impl From<&HeaderMap> for Headers {
    fn from(map: &HeaderMap) -> Self {
        let mut headers = Self::with_room_for(map.len(), 0);
        map.iter().for_each(|(name, value)| headers.push_capitalised(name.as_ref(), value.as_bytes()));
        headers
    }
}

impl Field {
    #[inline]
    fn is_named(&self, name: &str, lines: &[u8]) -> bool {
        self.line_start - self.start == name.len() && self.name(lines) == name.as_bytes()
    }

    fn name<'a>(&self, lines: &'a [u8]) -> &'a [u8] {
        &lines[self.start..self.line_start]
    }

    fn value<'a>(&self, lines: &'a [u8]) -> &'a [u8] {
        &lines[self.line_start..self.end - LINE_END.len()][self.line_start - self.start + SEPARATOR.len()..]
    }
}

pub fn split_list(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_keep_their_order_and_no_value_can_add_one() {
        let mut headers = Headers::default();
        for (name, value) in [("a", "1"), ("a-b", "x\r\nb: 2"), ("c", "3"), ("a", "4, 5"), ("c", "6")] {
            headers.append(name, value);
        }
        headers.set("c", "7\t8");
        let lines: Vec<&[u8]> = headers.lines().map(|(_, line)| line).collect();
        assert_eq!(lines.concat(), b"A: 1\r\nA-B: \r\nC: 7\t8\r\nA: 4, 5\r\n");
        assert_eq!(Headers::from(&headers.to_map()).items("a").collect::<Vec<_>>(), [b"1", b"4", b"5"]);
    }
}
