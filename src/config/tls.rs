//! Certificates and keys, checked when the config is read so that a bad pair never reaches a listener.

#![cfg_attr(not(feature = "cli"), expect(dead_code, reason = "an app has its own listener"))]

use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ResolvesServerCert;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::field::{Field, Result};
use super::own_trust::{OwnTrust, public_key_of};

#[derive(Clone)]
pub enum Tls {
    FromFiles(Arc<ServerConfig>),
    /// By ACME.
    Automatic,
}

pub fn read_server(section: Field<'_>) -> Result<Option<Tls>> {
    let section = section.section("cert_file key_file acme")?;
    if !section.is_set() {
        return Ok(None);
    }
    if section.get("acme").is_set() {
        let has_files = section.get("cert_file").is_set() || section.get("key_file").is_set();
        return if has_files {
            Err(section.error("give either acme, or cert_file and key_file"))
        } else {
            Ok(Some(Tls::Automatic))
        };
    }
    let parse_key = |text: &str| {
        PrivateKeyDer::from_pem_slice(text.as_bytes())
            .map_err(|_| "no private key; give an unencrypted PEM key")
    };
    // Both are read before either can fail, so that both are watched.
    let (chain, key) =
        (section.get("cert_file").file(parse_certificates), section.get("key_file").file(parse_key));
    let (Some(chain), Some(key)) = (chain?, key?) else {
        return Err(section.error("both cert_file and key_file are required; add the missing one"));
    };
    let config = certified(chain, key)
        .and_then(|pair| server_config(Arc::new(SingleCertAndKey::from(pair))))
        .map_err(|error| {
            section.error(format!(
                "the certificate and key are not a usable pair ({error}); replace them together"
            ))
        })?;
    Ok(Some(Tls::FromFiles(Arc::new(config))))
}

pub fn server_config(certificates: Arc<dyn ResolvesServerCert>) -> Result<ServerConfig, rustls::Error> {
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let mut config = builder.with_no_client_auth().with_cert_resolver(certificates);
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(config)
}

/// rustls's own check of the pair refuses a version 1 certificate, as `openssl x509 -req` makes them.
pub fn certified(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
) -> Result<CertifiedKey, rustls::Error> {
    let pair = CertifiedKey::new(chain, provider().key_provider.load_private_key(key)?);
    pair.keys_match().or_else(|error| {
        let certified = public_key_of(pair.end_entity_cert()?).ok();
        if certified.is_some() && certified == pair.key.public_key() { Ok(()) } else { Err(error) }
    })?;
    Ok(pair)
}

/// Trust for servers that may or may not turn out to use HTTPS, so having no CAs at all is no error yet.
#[cfg(feature = "_fetch")]
pub fn read_trust(ca_file: &Field<'_>) -> Result<Option<Arc<ClientConfig>>> {
    Ok(ca_file.file(|text| client_config(Some(text)))?.or_else(|| client_config(None).ok()))
}

/// Trusts the certificates in `ca_pem` alone, or else the system's.
pub fn client_config(ca_pem: Option<&str>) -> Result<Arc<ClientConfig>, String> {
    let named = ca_pem.map(parse_certificates).transpose()?;
    let mut roots = RootCertStore::empty();
    let of_system = || rustls_native_certs::load_native_certs().certs;
    roots.add_parsable_certificates(named.clone().unwrap_or_else(of_system));
    if roots.is_empty() {
        return Err(
            "no usable CA certificate; install ca-certificates, or name a PEM file that has one".into()
        );
    }
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?;
    let builder = match named {
        None => builder.with_root_certificates(roots),
        Some(named) => {
            let trust = OwnTrust::new(named, roots, provider())?;
            builder.dangerous().with_custom_certificate_verifier(Arc::new(trust))
        }
    };
    Ok(Arc::new(builder.with_no_client_auth()))
}

pub fn parse_certificates(text: &str) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    let chain: Option<Vec<_>> =
        CertificateDer::pem_slice_iter(text.as_bytes()).map(std::result::Result::ok).collect();
    let chain = chain.filter(|chain| !chain.is_empty());
    chain.ok_or("no whole certificate; give a PEM file with BEGIN CERTIFICATE")
}

/// Named outright: an app that links a second provider leaves rustls without a default.
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}
