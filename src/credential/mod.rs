//! Tokens, their hashes, and sealing. Nothing here reads a file or a clock.

mod cookie;
mod fernet;
mod random;
mod token;

pub use cookie::{CLOCK_SKEW, CookieSecrets, Purpose, Session, SessionId, TokenCookie};
pub use random::random_bytes;
pub use token::{Token, TokenHash, TokenId, looks_secret, redact};
