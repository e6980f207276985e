//! Fernet: AES-128-CBC, then HMAC-SHA256 over version, timestamp, IV and ciphertext.
//!
//! Specified at <https://github.com/fernet/spec>.

use aes::Aes128;
use aes::cipher::block_padding::Pkcs7;
use aes::cipher::{BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;
use hkdf::Hkdf;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use super::random_bytes;

const VERSION: u8 = 0x80;

/// A signing key followed by an encryption key.
pub struct Fernet(Zeroizing<[[u8; 16]; 2]>);

/// The contents of an authenticated Fernet token.
pub struct Decrypted {
    pub plaintext: Zeroizing<Vec<u8>>,
    pub sealed_at: u64,
}

impl Fernet {
    /// Derives the keys with HKDF-SHA256. `info` separates domains: a token sealed for one use opens for no
    /// other.
    pub fn derive(material: &[u8], salt: Option<&[u8]>, info: &str) -> Self {
        let mut keys = Zeroizing::new([[0; 16]; 2]);
        Hkdf::<Sha256>::new(salt, material)
            .expand(info.as_bytes(), keys.as_flattened_mut())
            .expect("32 bytes is within HKDF's output limit");
        Self(keys)
    }

    pub fn seal(&self, plaintext: &[u8], now: u64) -> String {
        let iv = random_bytes::<16>();
        let ciphertext = cbc::Encryptor::<Aes128>::new((&self.0[1]).into(), &iv.into())
            .encrypt_padded_vec::<Pkcs7>(plaintext);
        let mut token = [&[VERSION][..], &now.to_be_bytes(), &iv, &ciphertext].concat();
        let tag = self.mac(&token).finalize().into_bytes();
        token.extend_from_slice(&tag);
        URL_SAFE.encode(token)
    }

    /// Verifies the MAC before decrypting, and reports all failures alike, so there is no padding oracle.
    pub fn open(&self, token: &[u8]) -> Option<Decrypted> {
        let token = URL_SAFE.decode(token).ok()?;
        let (signed, tag) = token.split_last_chunk::<32>()?;
        self.mac(signed).verify_slice(tag).ok()?;
        let (timestamp, rest) = signed.strip_prefix(&[VERSION])?.split_first_chunk::<8>()?;
        let (iv, ciphertext) = rest.split_first_chunk::<16>()?;
        let cipher = cbc::Decryptor::<Aes128>::new((&self.0[1]).into(), iv.into());
        let plaintext = cipher.decrypt_padded_vec::<Pkcs7>(ciphertext).ok()?;
        Some(Decrypted { plaintext: Zeroizing::new(plaintext), sealed_at: u64::from_be_bytes(*timestamp) })
    }

    fn mac(&self, signed: &[u8]) -> Hmac<Sha256> {
        let mac = Hmac::<Sha256>::new_from_slice(&self.0[0]).expect("HMAC takes a key of any length");
        mac.chain_update(signed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_unaltered_token_opens_and_only_for_its_purpose() {
        let fernet = Fernet::derive(b"material", None, "a");
        let token = fernet.seal(b"hello", 7).into_bytes();
        let decrypted = fernet.open(&token).unwrap();
        assert_eq!((decrypted.plaintext.as_slice(), decrypted.sealed_at), (&b"hello"[..], 7));
        assert!(Fernet::derive(b"material", None, "b").open(&token).is_none());
        for index in 0..token.len() {
            let mut altered = token.clone();
            altered[index] = if altered[index] == b'A' { b'B' } else { b'A' };
            assert!(fernet.open(&altered).is_none(), "byte {index}");
            assert!(fernet.open(&token[..index]).is_none(), "cut at {index}");
        }
    }
}
