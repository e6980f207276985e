//! Finds `:path` among compressed header fields (RFC 7541), and leaves `*` in its place. No other field is decoded.
//!
//! A field that the client adds to its table is added to h2's too. `*` is never longer than what it replaces, so h2
//! keeps at least the entries that the client does, under the same numbers.

use std::collections::VecDeque;
use std::mem;

use bytes::Bytes;
use httlib_huffman::DecoderSpeed;

use crate::http1::{Parse, ParsedRequest};

const NAME: &[u8] = b":path";

/// The entries of the static table with that name, and the first number after it.
const STATIC_PATHS: [(usize, &str); 2] = [(4, "/"), (5, "/index.html")];
const FIRST_DYNAMIC: usize = 62;

const TABLE_SIZE: usize = 4096;
const ENTRY_OVERHEAD: usize = 32;

/// Works byte by byte, as a field may be split across frames anywhere.
#[derive(Default)]
pub struct PathExtractor {
    next: Next,
    /// Whether the field under way is a `:path`, and whether it goes into the table.
    is_path: bool,
    is_remembered: bool,
    /// The string under way, if it matters.
    text: Vec<u8>,
    is_huffman: bool,
    /// The client's table, newest first, with the value of each `:path`.
    table: VecDeque<Option<Bytes>>,
}

#[derive(Clone, Copy, Default)]
enum Next {
    #[default]
    Field,
    Length(Part),
    /// The further bytes of a number that did not fit in its first.
    Digits {
        of: Number,
        so_far: usize,
        shift: u32,
    },
    Text {
        of: Part,
        left: usize,
    },
}

#[derive(Clone, Copy, PartialEq)]
enum Part {
    Name,
    Value,
}

#[derive(Clone, Copy)]
enum Number {
    WholeField,
    NameOfField,
    TableSize,
    Length(Part),
}

impl PathExtractor {
    /// Adds to `kept` at most one byte for each of `block`.
    pub fn rewrite(&mut self, mut block: &[u8], kept: &mut Vec<u8>, mut found: impl FnMut(Bytes)) {
        while let Some((&byte, rest)) = block.split_first() {
            // All but the last byte of another field's value change nothing.
            if let (false, Next::Text { of: Part::Value, left: left @ 2.. }) = (self.is_path, &mut self.next)
            {
                let passed;
                (passed, block) = block.split_at(block.len().min(*left - 1));
                kept.extend_from_slice(passed);
                *left -= passed.len();
                continue;
            }
            block = rest;
            kept.extend(self.replacement(byte));
            if let Some(path) = self.step(byte) {
                found(path);
            }
        }
    }

    fn replacement(&self, byte: u8) -> Option<u8> {
        match self.next {
            _ if !self.is_path => Some(byte),
            Next::Length(Part::Value) => Some((byte & 0x7f).min(1)),
            Next::Digits { of: Number::Length(Part::Value), .. } => None,
            Next::Text { of: Part::Value, .. } => self.text.is_empty().then_some(b'*'),
            _ => Some(byte),
        }
    }

    /// Gives the path that this byte completes.
    fn step(&mut self, byte: u8) -> Option<Bytes> {
        let (of, mask) = match self.next {
            Next::Field => {
                (self.is_path, self.is_remembered) = (false, byte >> 6 == 0b01);
                match byte.leading_zeros() {
                    0 => (Number::WholeField, 0x7f),
                    1 => (Number::NameOfField, 0x3f),
                    2 => (Number::TableSize, 0x1f),
                    _ => (Number::NameOfField, 0x0f),
                }
            }
            Next::Length(part) => {
                self.is_huffman = byte >= 0x80;
                (Number::Length(part), 0x7f)
            }
            Next::Digits { of, so_far, shift } => {
                // h2 ends the connection over a number of more than five bytes.
                let so_far = so_far.saturating_add(usize::from(byte & 0x7f) << shift);
                self.next = Next::Digits { of, so_far, shift: (shift + 7).min(21) };
                return if byte < 0x80 { self.end_number(of, so_far) } else { None };
            }
            Next::Text { of, left } => {
                let longest = if of == Part::Name { 2 * NAME.len() } else { ParsedRequest::MAX_HEAD_SIZE };
                if (of == Part::Name || self.is_path) && self.text.len() <= longest {
                    self.text.push(byte);
                }
                self.next = Next::Text { of, left: left - 1 };
                return if left == 1 { self.end_text(of) } else { None };
            }
        };
        self.next = Next::Digits { of, so_far: mask.into(), shift: 0 };
        if byte & mask < mask { self.end_number(of, (byte & mask).into()) } else { None }
    }

    fn end_number(&mut self, of: Number, number: usize) -> Option<Bytes> {
        self.next = Next::Field;
        match of {
            Number::WholeField => return self.path_at(number),
            Number::TableSize => {}
            Number::NameOfField if number == 0 => self.next = Next::Length(Part::Name),
            Number::NameOfField => {
                (self.is_path, self.next) = (self.path_at(number).is_some(), Next::Length(Part::Value))
            }
            Number::Length(part) if number == 0 => return self.end_text(part),
            Number::Length(part) => self.next = Next::Text { of: part, left: number },
        }
        None
    }

    fn end_text(&mut self, of: Part) -> Option<Bytes> {
        let text = self.take_text();
        if of == Part::Name {
            (self.is_path, self.next) = (text == NAME, Next::Length(Part::Value));
            return None;
        }
        self.next = Next::Field;
        let path = self.is_path.then(|| Bytes::from(text));
        if self.is_remembered {
            self.remember(path.clone());
        }
        path
    }

    /// Empty if it is too long or cannot be decoded, which no request gets away with.
    fn take_text(&mut self) -> Vec<u8> {
        let mut text = mem::take(&mut self.text);
        let is_whole = text.len() <= ParsedRequest::MAX_HEAD_SIZE;
        if self.is_huffman && !text.is_empty() {
            let mut decoded = Vec::with_capacity(2 * text.len());
            let outcome = httlib_huffman::decode(&text, &mut decoded, DecoderSpeed::FiveBits);
            text = outcome.map(|()| decoded).unwrap_or_default();
        }
        if is_whole && text.len() <= ParsedRequest::MAX_HEAD_SIZE { text } else { Vec::new() }
    }

    fn path_at(&self, number: usize) -> Option<Bytes> {
        match number.checked_sub(FIRST_DYNAMIC) {
            Some(index) => self.table.get(index)?.clone(),
            None => STATIC_PATHS.iter().find(|(known, _)| *known == number).map(|&(_, path)| path.into()),
        }
    }

    /// Other fields count as empty, so this too keeps at least what the client does.
    fn remember(&mut self, entry: Option<Bytes>) {
        self.table.push_front(entry);
        let mut size = 0;
        let fits = |entry: &&Option<Bytes>| {
            size += ENTRY_OVERHEAD + entry.as_ref().map_or(0, Bytes::len);
            size <= TABLE_SIZE
        };
        self.table.truncate(self.table.iter().take_while(fits).count());
    }
}
