//! JWK Sets (RFC 7517) and JWT signature verification.
//!
//! Verification calls aws-lc-rs directly, which rustls already brings in. The `jsonwebtoken` crate lacks ES512.

use std::sync::Arc;

use aws_lc_rs::signature::{self as lc, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm};
use serde_json::Value;

use super::token::decode;
use super::{Jwt, quote};

const MAX_KEYS: usize = 100;

/// Bounds the verification work for a JWT without a `kid`.
const MAX_KEYS_TRIED: usize = 4;

/// An issuer's signature verification keys.
#[derive(Default)]
pub struct KeySet(Vec<Arc<Jwk>>);

/// One public key (JWK).
#[derive(PartialEq)]
pub struct Jwk {
    id: Option<String>,
    /// The key's `alg`, which restricts the key to that algorithm.
    algorithm: Option<String>,
    material: KeyMaterial,
}

#[derive(PartialEq)]
enum KeyMaterial {
    Rsa { modulus: Vec<u8>, exponent: Vec<u8> },
    Curve { name: String, point: Vec<u8> },
}

enum JwsAlgorithm {
    Rsa(&'static lc::RsaParameters),
    Curve(&'static str, &'static dyn VerificationAlgorithm),
}

/// Why a JWT's signature was rejected.
#[derive(Debug, thiserror::Error)]
pub enum BadSignature {
    #[error("its signature has the algorithm {0}, which is not accepted")]
    Algorithm(String),
    #[error("its signature is by a key that the issuer does not list, {0}")]
    UnknownKey(String),
    #[error("its signature is no good")]
    Mismatch,
}

impl KeySet {
    /// Returns `None` unless `document` has a `keys` array. Keys that cannot verify signatures are skipped.
    pub fn read(document: &Value) -> Option<Self> {
        let keys = document["keys"].as_array()?.iter().filter_map(Jwk::read);
        Some(Self(keys.take(MAX_KEYS).map(Arc::new).collect()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, key: &Arc<Jwk>) -> bool {
        self.0.iter().any(|own| Arc::ptr_eq(own, key) || own == key)
    }

    /// Verifies the signature, and returns the key that made it.
    pub fn verify(&self, jwt: &Jwt<'_>) -> Result<&Arc<Jwk>, BadSignature> {
        let scheme = JwsAlgorithm::of(&jwt.algorithm)
            .ok_or_else(|| BadSignature::Algorithm(quote(&jwt.algorithm.as_str().into())))?;
        let matches_kid = |key: &&Arc<Jwk>| key.id.is_none() || jwt.key_id.is_none() || key.id == jwt.key_id;
        let matches_alg = |key: &&Arc<Jwk>| {
            key.algorithm.as_ref().is_none_or(|only| *only == jwt.algorithm) && key.supports(&scheme)
        };
        let has_same_kid = |key: &Arc<Jwk>| key.id.is_some() && key.id == jwt.key_id;
        let candidates = || self.0.iter().filter(matches_kid);
        match candidates().filter(matches_alg).take(MAX_KEYS_TRIED).find(|key| key.verifies(jwt, &scheme)) {
            Some(key) => Ok(key),
            None if candidates().any(has_same_kid) => Err(BadSignature::Mismatch),
            None => Err(BadSignature::UnknownKey(format!("kid {}", quote(&jwt.key_id.clone().into())))),
        }
    }
}

impl Jwk {
    fn read(key: &Value) -> Option<Self> {
        let text = |name: &str| key[name].as_str().map(String::from);
        let bytes = |name: &str| decode(key[name].as_str()?.trim_end_matches('=').as_bytes());
        let number = |name: &str| Some(bytes(name)?.into_iter().skip_while(|&byte| byte == 0).collect());
        let may_verify =
            key["key_ops"].as_array().is_none_or(|operations| operations.contains(&"verify".into()));
        if !may_verify || text("use").is_some_and(|purpose| purpose != "sig") {
            return None;
        }
        let material = match key["kty"].as_str()? {
            "RSA" => KeyMaterial::Rsa { modulus: number("n")?, exponent: number("e")? },
            "OKP" => KeyMaterial::Curve { name: text("crv")?, point: bytes("x")? },
            "EC" => {
                let name = text("crv")?;
                let length = name.strip_prefix("P-")?.parse::<u16>().ok()?.div_ceil(8).into();
                // Some issuers leave out leading zeros.
                let padded =
                    |part: Vec<u8>| Some([vec![0; usize::checked_sub(length, part.len())?], part].concat());
                const UNCOMPRESSED: u8 = 4;
                let point = [vec![UNCOMPRESSED], padded(number("x")?)?, padded(number("y")?)?].concat();
                KeyMaterial::Curve { name, point }
            }
            _ => return None,
        };
        Some(Self { id: text("kid"), algorithm: text("alg").filter(|name| !name.is_empty()), material })
    }

    fn supports(&self, scheme: &JwsAlgorithm) -> bool {
        match (&self.material, scheme) {
            (KeyMaterial::Curve { name, .. }, JwsAlgorithm::Curve(curve, _)) => name == curve,
            (KeyMaterial::Rsa { .. }, JwsAlgorithm::Rsa(_)) => true,
            _ => false,
        }
    }

    fn verifies(&self, jwt: &Jwt<'_>, scheme: &JwsAlgorithm) -> bool {
        match (&self.material, scheme) {
            (KeyMaterial::Rsa { modulus, exponent }, JwsAlgorithm::Rsa(padding)) => {
                let key = RsaPublicKeyComponents { n: modulus, e: exponent };
                key.verify(padding, jwt.signed, &jwt.signature).is_ok()
            }
            (KeyMaterial::Curve { point, .. }, JwsAlgorithm::Curve(_, algorithm)) => {
                UnparsedPublicKey::new(*algorithm, point).verify(jwt.signed, &jwt.signature).is_ok()
            }
            _ => false,
        }
    }
}

impl JwsAlgorithm {
    fn of(algorithm: &str) -> Option<Self> {
        Some(match algorithm {
            "RS256" => Self::Rsa(&lc::RSA_PKCS1_2048_8192_SHA256),
            "RS384" => Self::Rsa(&lc::RSA_PKCS1_2048_8192_SHA384),
            "RS512" => Self::Rsa(&lc::RSA_PKCS1_2048_8192_SHA512),
            "PS256" => Self::Rsa(&lc::RSA_PSS_2048_8192_SHA256),
            "PS384" => Self::Rsa(&lc::RSA_PSS_2048_8192_SHA384),
            "PS512" => Self::Rsa(&lc::RSA_PSS_2048_8192_SHA512),
            "ES256" => Self::Curve("P-256", &lc::ECDSA_P256_SHA256_FIXED),
            "ES384" => Self::Curve("P-384", &lc::ECDSA_P384_SHA384_FIXED),
            "ES512" => Self::Curve("P-521", &lc::ECDSA_P521_SHA512_FIXED),
            "EdDSA" | "Ed25519" => Self::Curve("Ed25519", &lc::ED25519),
            _ => return None,
        })
    }
}
