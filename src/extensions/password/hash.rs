//! Passwords, hashed with Argon2id. Hashing takes 46 MiB and tens of milliseconds.

use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use argon2::{Argon2, Params};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

const MAX_LEN: usize = 1024;

/// One pass over 46 MiB is among OWASP's settings. In an app that uses glibc's allocator, a block of under 32 MiB
/// would stay on the heap, where a flood fragments it.
const MEMORY_KIB: u32 = 47_104;

/// It cannot be printed, and is wiped when dropped.
#[derive(PartialEq)]
pub struct Password(Zeroizing<String>);

impl Password {
    /// Normalised, since keyboards differ in how they encode an accent.
    pub fn new(text: &str) -> Self {
        Self(Zeroizing::new(text.nfc().collect()))
    }

    /// Whether it will do as a new password.
    pub fn check_length(&self, shortest: usize) -> Result<(), String> {
        let fits = (shortest..=MAX_LEN).contains(&self.0.chars().count());
        fits.then_some(())
            .ok_or_else(|| format!("The password must have {shortest} to {MAX_LEN} characters."))
    }

    /// A PHC string, with a fresh salt.
    pub fn hash(&self) -> Option<String> {
        let hasher = Argon2::from(Params::new(MEMORY_KIB, 1, 1, None).ok()?);
        hasher.hash_password(self.0.as_bytes()).ok().map(|hash| hash.to_string())
    }

    pub fn matches(&self, hash: &str) -> bool {
        PasswordHash::new(hash)
            .is_ok_and(|hash| Argon2::default().verify_password(self.0.as_bytes(), &hash).is_ok())
    }
}

pub fn parse_username(text: &str) -> Result<String, &'static str> {
    let name: String = text.trim().nfc().collect();
    let fits = (1..=64).contains(&name.chars().count())
        && !name.contains(char::is_control)
        && !crate::credential::looks_secret(&name);
    fits.then_some(name).ok_or("The user name must have 1 to 64 characters, on one line, and not be a token.")
}
