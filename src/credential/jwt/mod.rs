//! Verifying a JWT against an issuer's public keys.

mod jwks;
mod token;

pub use self::jwks::{BadSignature, Key, KeySet};
pub use self::token::{Jwt, each_of, quote};
