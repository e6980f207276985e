//! Certificates from an ACME authority, and how getting them stands, which all replicas share.

use serde::{Deserialize, Serialize};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Certificate {
    pub name: String,
    pub issued: Option<Issued>,
    /// Until then, one replica is at work on it, and the others leave it alone.
    pub busy_until: u64,
    /// What every replica shows the authority meanwhile.
    pub proof: Option<CertAndKey>,
    pub failure: Option<OrderFailure>,
}

/// In PEM.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CertAndKey {
    pub chain: String,
    pub key: String,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Issued {
    pub pair: CertAndKey,
    pub directory_url: String,
    pub obtained_at: u64,
    pub expires_at: u64,
    pub renew_at: u64,
    /// When to ask the authority whether `renew_at` still suits it.
    pub ask_at: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OrderFailure {
    pub at: u64,
    /// In a row.
    pub count: u32,
    pub retry_at: u64,
    /// A word, for the metric.
    pub reason: String,
    pub message: String,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AcmeAccount {
    pub directory_url: String,
    pub url: String,
    /// PKCS #8, in base64.
    pub key: String,
    pub email: Option<String>,
}

impl Certificate {
    pub fn warning(&self) -> Option<String> {
        let OrderFailure { message, retry_at, .. } = self.failure.as_ref()?;
        let old = self.issued.as_ref().map(|old| {
            format!("; the one in use expires at {}", crate::util::time::format_time(old.expires_at))
        });
        let (name, retry) = (&self.name, crate::util::time::format_time(*retry_at));
        Some(format!(
            "no new certificate for {name}: {message}{}; the next try is at {retry}, or on a reload",
            old.unwrap_or_default()
        ))
    }
}
