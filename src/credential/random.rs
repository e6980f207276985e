//! Cryptographically secure random bytes.

/// Bytes from the operating system's generator.
///
/// # Panics
/// If the generator is unavailable, because no secret can be created safely without it.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system provides random numbers");
    bytes
}
