//! Tokens, passwords, their hashes, and sealing. Nothing here reads a file or a clock.

mod cookie;
mod fernet;
mod password;
mod random;
mod token;

pub use cookie::{CLOCK_SKEW, CookieSecrets, Purpose, Session, SessionId, TokenCookie};
pub use password::{Password, is_password_hash, parse_username};
pub use random::random_bytes;
pub use token::{Token, TokenHash, TokenId, looks_secret, redact};
