//! Finds `:path` in an HPACK field block (RFC 7541) and replaces its value with `*`. No other value is decoded.
//!
//! Every field that the client adds to its dynamic table is added to h2's table too. `*` is never longer than the
//! value it replaces, so h2 evicts no entry earlier than the client does (§4.4), and the indices stay the same.

use std::collections::VecDeque;
use std::mem;

use bytes::Bytes;
use httlib_huffman::DecoderSpeed;

use crate::http1::{Parse, ParsedRequest};

const PATH_NAME: &[u8] = b":path";

/// The `:path` entries of the static table (Appendix A). Dynamic indices follow the static ones (§2.3.3).
const STATIC_PATHS: [(usize, &str); 2] = [(4, "/"), (5, "/index.html")];
const FIRST_DYNAMIC_INDEX: usize = 62;

/// The default SETTINGS_HEADER_TABLE_SIZE (RFC 9113 §6.5.2), which the gate does not change.
const TABLE_SIZE: usize = 4096;
/// Added to the size of each dynamic table entry (§4.1).
const ENTRY_OVERHEAD: usize = 32;

/// A byte-wise state machine, because a field may be split across frames at any point (RFC 9113 §4.3).
#[derive(Default)]
pub struct PathExtractor {
    state: HpackState,
    /// Whether the current field is `:path`.
    is_path: bool,
    /// Whether the current field is a literal with incremental indexing (§6.2.1).
    adds_to_table: bool,
    /// The current string, collected only for a name or a `:path` value.
    string: Vec<u8>,
    is_huffman: bool,
    /// A mirror of the client's dynamic table, newest first. Entries other than `:path` are `None`.
    table: VecDeque<Option<Bytes>>,
}

#[derive(Clone, Copy, Default)]
enum HpackState {
    /// At the first byte of a field representation (§6).
    #[default]
    Field,
    /// At the first byte of a string literal: the Huffman flag and the length prefix (§5.2).
    Length(StringKind),
    /// In the continuation bytes of an integer that did not fit its prefix (§5.1).
    Integer {
        kind: IntegerKind,
        value: usize,
        shift: u32,
    },
    String {
        kind: StringKind,
        remaining: usize,
    },
}

#[derive(Clone, Copy, PartialEq)]
enum StringKind {
    Name,
    Value,
}

#[derive(Clone, Copy)]
enum IntegerKind {
    FieldIndex,
    NameIndex,
    TableSize,
    Length(StringKind),
}

impl PathExtractor {
    /// Appends the rewritten `block` to `output`, at most one byte per input byte, and calls `on_path` with each
    /// path.
    pub fn rewrite(&mut self, mut block: &[u8], output: &mut Vec<u8>, mut on_path: impl FnMut(Bytes)) {
        while let Some((&byte, rest)) = block.split_first() {
            // Fast path: in the value of any other field, only the last byte changes the state.
            if let (false, HpackState::String { kind: StringKind::Value, remaining: remaining @ 2.. }) =
                (self.is_path, &mut self.state)
            {
                let skipped;
                (skipped, block) = block.split_at(block.len().min(*remaining - 1));
                output.extend_from_slice(skipped);
                *remaining -= skipped.len();
                continue;
            }
            block = rest;
            output.extend(self.replacement(byte));
            if let Some(path) = self.step(byte) {
                on_path(path);
            }
        }
    }

    /// What h2 gets for `byte`. A `:path` value becomes the plain literal `*`, or stays empty.
    fn replacement(&self, byte: u8) -> Option<u8> {
        match self.state {
            _ if !self.is_path => Some(byte),
            HpackState::Length(StringKind::Value) => Some((byte & 0x7f).min(1)),
            HpackState::Integer { kind: IntegerKind::Length(StringKind::Value), .. } => None,
            HpackState::String { kind: StringKind::Value, .. } => self.string.is_empty().then_some(b'*'),
            _ => Some(byte),
        }
    }

    /// Advances the state by one byte. Returns the path that this byte completes, if any.
    fn step(&mut self, byte: u8) -> Option<Bytes> {
        let (kind, mask) = match self.state {
            HpackState::Field => {
                (self.is_path, self.adds_to_table) = (false, byte >> 6 == 0b01);
                match byte.leading_zeros() {
                    0 => (IntegerKind::FieldIndex, 0x7f), // Indexed (§6.1).
                    1 => (IntegerKind::NameIndex, 0x3f),  // Literal with incremental indexing (§6.2.1).
                    2 => (IntegerKind::TableSize, 0x1f),  // Dynamic table size update (§6.3).
                    _ => (IntegerKind::NameIndex, 0x0f),  // Literal, not indexed (§6.2.2, §6.2.3).
                }
            }
            HpackState::Length(kind) => {
                self.is_huffman = byte >= 0x80;
                (IntegerKind::Length(kind), 0x7f)
            }
            HpackState::Integer { kind, value, shift } => {
                // Capping the shift is safe: h2 closes the connection on an integer of more than five bytes.
                let value = value.saturating_add(usize::from(byte & 0x7f) << shift);
                self.state = HpackState::Integer { kind, value, shift: (shift + 7).min(21) };
                return if byte < 0x80 { self.end_integer(kind, value) } else { None };
            }
            HpackState::String { kind, remaining } => {
                let max_length =
                    if kind == StringKind::Name { 2 * PATH_NAME.len() } else { ParsedRequest::MAX_HEAD_SIZE };
                if (kind == StringKind::Name || self.is_path) && self.string.len() <= max_length {
                    self.string.push(byte);
                }
                self.state = HpackState::String { kind, remaining: remaining - 1 };
                return if remaining == 1 { self.end_string(kind) } else { None };
            }
        };
        self.state = HpackState::Integer { kind, value: mask.into(), shift: 0 };
        if byte & mask < mask { self.end_integer(kind, (byte & mask).into()) } else { None }
    }

    fn end_integer(&mut self, kind: IntegerKind, number: usize) -> Option<Bytes> {
        self.state = HpackState::Field;
        match kind {
            IntegerKind::FieldIndex => return self.path_at(number),
            IntegerKind::TableSize => {}
            IntegerKind::NameIndex if number == 0 => self.state = HpackState::Length(StringKind::Name),
            IntegerKind::NameIndex => {
                self.is_path = self.path_at(number).is_some();
                self.state = HpackState::Length(StringKind::Value);
            }
            IntegerKind::Length(kind) if number == 0 => return self.end_string(kind),
            IntegerKind::Length(kind) => self.state = HpackState::String { kind, remaining: number },
        }
        None
    }

    fn end_string(&mut self, kind: StringKind) -> Option<Bytes> {
        let string = self.take_string();
        if kind == StringKind::Name {
            (self.is_path, self.state) = (string == PATH_NAME, HpackState::Length(StringKind::Value));
            return None;
        }
        self.state = HpackState::Field;
        let path = self.is_path.then(|| Bytes::from(string));
        if self.adds_to_table {
            self.add_to_table(path.clone());
        }
        path
    }

    /// Returns the decoded string, or an empty string if it is too long or invalid. An empty path is rejected
    /// later.
    fn take_string(&mut self) -> Vec<u8> {
        let mut string = mem::take(&mut self.string);
        let is_complete = string.len() <= ParsedRequest::MAX_HEAD_SIZE;
        if self.is_huffman && !string.is_empty() {
            let mut decoded = Vec::with_capacity(2 * string.len());
            let result = httlib_huffman::decode(&string, &mut decoded, DecoderSpeed::FiveBits);
            string = result.map(|()| decoded).unwrap_or_default();
        }
        if is_complete && string.len() <= ParsedRequest::MAX_HEAD_SIZE { string } else { Vec::new() }
    }

    fn path_at(&self, number: usize) -> Option<Bytes> {
        match number.checked_sub(FIRST_DYNAMIC_INDEX) {
            Some(index) => self.table.get(index)?.clone(),
            None => STATIC_PATHS.iter().find(|(known, _)| *known == number).map(|&(_, path)| path.into()),
        }
    }

    /// Sizes are underestimated (no names, and no values but paths), so this mirror keeps at least the client's
    /// entries.
    fn add_to_table(&mut self, entry: Option<Bytes>) {
        self.table.push_front(entry);
        let mut size = 0;
        let fits = |entry: &&Option<Bytes>| {
            size += ENTRY_OVERHEAD + entry.as_ref().map_or(0, Bytes::len);
            size <= TABLE_SIZE
        };
        self.table.truncate(self.table.iter().take_while(fits).count());
    }
}
