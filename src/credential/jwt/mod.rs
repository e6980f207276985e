//! Verifying a JWT against an issuer's public keys.

mod jwks;
mod token;

pub use self::jwks::{BadSignature, Jwk, KeySet};
pub use self::token::{Jwt, as_list, quote};
