//! Small helpers that know nothing of the gate: time, files, text encodings and locks.

pub mod files;
mod lock;
mod text;
pub mod time;

pub use self::lock::lock;
pub use self::text::{Encoding, decode, position, read_text};
