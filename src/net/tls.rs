//! rustls settings for servers and clients, from PEM text.

use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ResolvesServerCert;
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::lenient_verifier::{LenientCertVerifier, public_key_of};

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
            let trust = LenientCertVerifier::new(named, roots, provider())?;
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
