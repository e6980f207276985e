//! Tokens, passwords, their hashes, and sealing. Nothing here reads a file or a clock.

mod cookie;
mod fernet;
mod password;
mod token;

pub use cookie::{CLOCK_SKEW, CookieSecrets, Purpose, Session, SessionId, TokenCookie};
pub use password::{Password, is_password_hash, parse_username};
pub use token::{Token, TokenHash, TokenId, looks_secret, redact};

/// Bytes from the operating system's generator.
///
/// # Panics
/// If the system has none, in which case no secret may be made at all.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system provides random numbers");
    bytes
}
