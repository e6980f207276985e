//! Tokens, their hashes, and sealing. Nothing here reads a file or a clock.

mod cookie;
mod fernet;
mod random;
mod token;

pub use self::{cookie::*, random::*, token::*};
