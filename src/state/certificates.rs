//! The stored ACME records, which all replicas share: certificates, the progress of their orders, and accounts.

use serde::{Deserialize, Serialize};

use crate::util::time::format_time;

/// The certificate and order status of one domain name.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Certificate {
    pub name: String,
    pub issued: Option<Issued>,
    /// A lease: until this time, one replica is ordering the certificate and the others wait.
    pub busy_until: u64,
    /// The TLS-ALPN-01 challenge certificate, which every replica serves during the order.
    pub proof: Option<CertAndKey>,
    pub failure: Option<OrderFailure>,
}

/// A certificate chain and its private key, in PEM.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CertAndKey {
    pub chain: String,
    pub key: String,
}

/// An issued certificate and its renewal schedule.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Issued {
    pub pair: CertAndKey,
    pub directory_url: String,
    pub obtained_at: u64,
    pub expires_at: u64,
    pub renew_at: u64,
    /// When to next ask the CA for its renewal window (ARI).
    pub ask_at: u64,
}

/// The latest failed order, and when to retry.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OrderFailure {
    pub at: u64,
    /// The number of consecutive failures.
    pub count: u32,
    pub retry_at: u64,
    /// One word, used as a metric label.
    pub reason: String,
    pub message: String,
}

/// The gate's account at one ACME directory.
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
        let expiry = self.issued.as_ref().map(|old| format_time(old.expires_at));
        let old = expiry.map(|time| format!("; the one in use expires at {time}")).unwrap_or_default();
        let (name, retry) = (&self.name, format_time(*retry_at));
        Some(format!(
            "no new certificate for {name}: {message}{old}; the next try is at {retry}, or on a reload"
        ))
    }
}
