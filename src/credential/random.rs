//! Random bytes.

/// Bytes from the operating system's generator.
///
/// # Panics
/// If the system has none, in which case no secret may be made at all.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system provides random numbers");
    bytes
}
