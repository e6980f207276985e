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
const USUAL_FIELD_BYTES: usize = 64;

/// Names are given and looked for in lower case, but written as they were spelt. No value holds a line break.
#[derive(Clone, Default)]
pub struct Headers {
    /// For each field, also one that was removed: its name in lower case, and its line of HTTP/1.1.
    lines: Vec<u8>,
    fields: Vec<Field>,
    /// Has the [`mark`] of each name that was ever here, so that most that are not need no search.
    marks: u64,
}

/// Places in `lines`.
#[derive(Clone, Copy)]
struct Field {
    name_start: u32,
    name_length: u32,
    line_start: u32,
    end: u32,
}

/// A name of up to 31 bytes, in lower case and then as its line starts. Made at compile time, it costs one copy.
pub struct Name {
    spellings: [u8; 64],
    length: usize,
}

impl Name {
    pub const fn new(name: &str) -> Self {
        let (name, mut spellings, mut index) = (name.as_bytes(), [b' '; 64], 0);
        while index < name.len() {
            (spellings[index], spellings[name.len() + index]) = (name[index], capitalised(name, index));
            index += 1;
        }
        spellings[2 * name.len()] = b':';
        Self { spellings, length: name.len() }
    }
}

/// Some servers know a name only in its usual spelling.
const fn capitalised(name: &[u8], index: usize) -> u8 {
    if index == 0 || name[index - 1] == b'-' { name[index].to_ascii_uppercase() } else { name[index] }
}

impl Headers {
    pub fn with_room_for(fields: usize, bytes: usize) -> Self {
        Self {
            lines: Vec::with_capacity(bytes + SPARE_BYTES),
            fields: Vec::with_capacity(fields + SPARE_FIELDS),
            marks: 0,
        }
    }

    /// `parsed` are the fields of `head`, and httparse has checked every byte of them.
    #[cfg(feature = "cli")]
    pub fn from_parsed(parsed: &[httparse::Header<'_>], head: &[u8]) -> Self {
        let offset_of = |part: &[u8]| part.as_ptr().addr().wrapping_sub(head.as_ptr().addr());
        let skipped = parsed.first().map_or(head.len(), |first| offset_of(first.name.as_bytes()));
        let block = head.get(skipped..).unwrap_or_default();
        // To copy all of it twice is less work than to pick out each name.
        let mut headers = Self::with_room_for(parsed.len(), 2 * block.len());
        headers.lines.extend_from_slice(block);
        headers.lines.extend_from_slice(&[0; 16]);
        headers
            .lines
            .as_chunks_mut::<16>()
            .0
            .iter_mut()
            .for_each(|chunk| *chunk = chunk.map(|byte| byte.to_ascii_lowercase()));
        headers.lines.truncate(block.len());
        headers.lines.extend_from_slice(block);
        for field in parsed {
            let (name, value) = (field.name.as_bytes(), field.value);
            let start = offset_of(name).wrapping_sub(skipped);
            let (name_end, value_end) =
                (start + name.len(), start + name.len() + SEPARATOR.len() + value.len());
            let is_usual = block.get(name_end..name_end + 2) == Some(SEPARATOR)
                && offset_of(value) == skipped + name_end + SEPARATOR.len()
                && block.get(value_end..value_end + 2) == Some(LINE_END);
            if is_usual {
                headers.marks |= mark(name);
                headers.fields.push(Field::new(
                    start,
                    name.len(),
                    block.len() + start,
                    block.len() + value_end + LINE_END.len(),
                ));
            } else {
                let line_start = headers.lines.len();
                headers.lines.extend([name, SEPARATOR].concat());
                headers.end_line(start, name.len(), line_start, value);
            }
        }
        headers
    }

    pub fn to_map(&self) -> HeaderMap {
        self.to_map_without(|_| false)
    }

    pub fn to_map_without(&self, is_unwanted: impl Fn(&[u8]) -> bool) -> HeaderMap {
        let mut map = HeaderMap::try_with_capacity(self.fields.len()).unwrap_or_default();
        for (name, value) in self.iter().filter(|(name, _)| !is_unwanted(name)) {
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
        self.fields.iter().map(|field| {
            (field.name(&self.lines), &self.lines[field.line_start as usize..field.end as usize])
        })
    }

    #[inline(always)]
    pub fn all<'a>(&'a self, name: &'a str) -> impl DoubleEndedIterator<Item = &'a [u8]> {
        debug_assert!(!name.contains(char::is_uppercase));
        let named = self.candidates(name).iter().filter(|field| field.is_named(name, &self.lines));
        named.map(|field| field.value(&self.lines))
    }

    #[inline(always)]
    pub fn get(&self, name: &'static str) -> Option<&[u8]> {
        debug_assert!(!name.contains(char::is_uppercase));
        Some(self.candidates(name).iter().find(|field| field.is_named(name, &self.lines))?.value(&self.lines))
    }

    /// Of two values one is the client's, and there is no telling which.
    #[inline(always)]
    pub fn only(&self, name: &'static str) -> Option<&[u8]> {
        let mut found = None;
        for field in self.candidates(name) {
            if field.is_named(name, &self.lines) && found.replace(field).is_some() {
                return None;
            }
        }
        Some(found?.value(&self.lines)).filter(|value| !value.is_empty())
    }

    /// The first value, if it is ASCII.
    #[inline(always)]
    pub fn text(&self, name: &'static str) -> Option<&str> {
        self.get(name).filter(|value| value.is_ascii()).and_then(|value| str::from_utf8(value).ok())
    }

    #[inline(always)]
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

    pub fn append(&mut self, name: &'static str, value: impl AsRef<[u8]>) {
        debug_assert!(!name.contains(char::is_uppercase));
        self.push_capitalised(name.as_bytes(), safe(value.as_ref()));
    }

    /// For the fields that every request gets. The value must be escaped, or come from other fields.
    #[inline(always)]
    pub fn put(&mut self, name: &Name, value: impl AsRef<[u8]>) {
        let start = self.lines.len();
        self.lines.extend_from_slice(&name.spellings[..2 * name.length + SEPARATOR.len()]);
        debug_assert!(safe(value.as_ref()) == value.as_ref());
        self.end_line(start, name.length, start + name.length, value.as_ref());
    }

    /// The field keeps the place and the spelling of the first that it replaces.
    #[inline]
    pub fn set(&mut self, name: &'static str, value: impl AsRef<[u8]>) {
        let Some(index) = self.fields.iter().position(|field| field.is_named(name, &self.lines)) else {
            return self.append(name, value);
        };
        let (old, line_start) = (self.fields[index], self.lines.len());
        self.lines.extend_from_within(old.line_start as usize..old.value_start());
        self.end_line(old.name_start as usize, name.len(), line_start, safe(value.as_ref()));
        self.fields.swap_remove(index);
        if self.fields[index + 1..].iter().any(|field| field.is_named(name, &self.lines)) {
            self.fields.retain(|field| {
                field.line_start as usize == line_start || !field.is_named(name, &self.lines)
            });
        }
    }

    #[inline]
    pub fn remove(&mut self, name: &'static str) {
        self.fields.retain(|field| !field.is_named(name, &self.lines));
    }

    pub fn remove_where(&mut self, is_unwanted: impl Fn(&[u8]) -> bool) {
        self.fields.retain(|field| !is_unwanted(field.name(&self.lines)));
    }

    fn push_capitalised(&mut self, name: &[u8], value: &[u8]) {
        let start = self.lines.len();
        self.lines.extend_from_slice(name);
        self.lines.extend_from_slice(name);
        let mut starts_word = true;
        for byte in &mut self.lines[start + name.len()..] {
            if std::mem::replace(&mut starts_word, *byte == b'-') {
                byte.make_ascii_uppercase();
            }
        }
        self.lines.extend_from_slice(SEPARATOR);
        self.end_line(start, name.len(), start + name.len(), value);
    }

    #[inline(always)]
    fn end_line(&mut self, name_start: usize, name_length: usize, line_start: usize, value: &[u8]) {
        self.lines.extend_from_slice(value);
        self.lines.extend_from_slice(LINE_END);
        self.fields.push(Field::new(name_start, name_length, line_start, self.lines.len()));
        self.marks |= mark(&self.lines[name_start..name_start + name_length]);
    }

    #[inline(always)]
    fn candidates(&self, name: &str) -> &[Field] {
        if self.marks & mark(name.as_bytes()) == 0 { &[] } else { &self.fields }
    }
}

/// One bit of 64, the same for a name in any case.
#[inline(always)]
fn mark(name: &[u8]) -> u64 {
    1 << ((name.len() * 7 + usize::from(name.last().map_or(0, |last| last | 0x20))) % 64)
}

/// A value that could end its line is left empty.
#[inline(always)]
fn safe(value: &[u8]) -> &[u8] {
    // With no early exit, this looks at many bytes at a time.
    let is_safe =
        value.iter().fold(true, |so_far, &byte| so_far & (!byte.is_ascii_control() | (byte == b'\t')));
    if is_safe { value } else { b"" }
}

impl From<&HeaderMap> for Headers {
    fn from(map: &HeaderMap) -> Self {
        let mut headers = Self::with_room_for(map.len(), map.len() * USUAL_FIELD_BYTES);
        map.iter().for_each(|(name, value)| headers.push_capitalised(name.as_ref(), value.as_bytes()));
        headers
    }
}

impl Field {
    /// Heads are limited to far less than 32 bits can count.
    #[inline(always)]
    fn new(name_start: usize, name_length: usize, line_start: usize, end: usize) -> Self {
        Self {
            name_start: name_start as u32,
            name_length: name_length as u32,
            line_start: line_start as u32,
            end: end as u32,
        }
    }

    #[inline(always)]
    fn is_named(&self, name: &str, lines: &[u8]) -> bool {
        self.name_length as usize == name.len() && self.name(lines) == name.as_bytes()
    }

    #[inline(always)]
    fn name<'a>(&self, lines: &'a [u8]) -> &'a [u8] {
        &lines[self.name_start as usize..self.name_start as usize + self.name_length as usize]
    }

    #[inline(always)]
    fn value_start(&self) -> usize {
        self.line_start as usize + self.name_length as usize + SEPARATOR.len()
    }

    #[inline(always)]
    fn value<'a>(&self, lines: &'a [u8]) -> &'a [u8] {
        &lines[self.value_start()..self.end as usize - LINE_END.len()]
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
