//! rustls settings for servers and clients, from PEM text.

use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ResolvesServerCert;
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::lenient_verifier::{LenientCertVerifier, public_key_of};

/// A certificate, followed by its intermediates.
type CertChain = Vec<CertificateDer<'static>>;

pub fn server_config(certificates: Arc<dyn ResolvesServerCert>) -> Result<ServerConfig, rustls::Error> {
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let mut config = builder.with_no_client_auth().with_cert_resolver(certificates);
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(config)
}

/// Pairs a certificate chain with its key. rustls's own match check rejects the version 1 certificates that
/// `openssl x509 -req` produces, so the public keys are compared here as a fallback.
pub fn certified_key(chain: CertChain, key: PrivateKeyDer<'static>) -> Result<CertifiedKey, rustls::Error> {
    let pair = CertifiedKey::new(chain, provider().key_provider.load_private_key(key)?);
    pair.keys_match().or_else(|error| {
        let certified_key = public_key_of(pair.end_entity_cert()?).ok();
        if certified_key.is_some() && certified_key == pair.key.public_key() { Ok(()) } else { Err(error) }
    })?;
    Ok(pair)
}

/// Trusts only the certificates in `ca_pem`, using [`LenientCertVerifier`]. Without `ca_pem`, trusts the system's
/// CAs, using webpki alone.
pub fn client_config(ca_pem: Option<&str>) -> Result<Arc<ClientConfig>, String> {
    let custom_cas = ca_pem.map(parse_certificates).transpose()?;
    let mut roots = RootCertStore::empty();
    let system_cas = || rustls_native_certs::load_native_certs().certs;
    roots.add_parsable_certificates(custom_cas.clone().unwrap_or_else(system_cas));
    if roots.is_empty() {
        let problem = "no usable CA certificate; install ca-certificates, or name a PEM file that has one";
        return Err(problem.into());
    }
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?;
    let builder = match custom_cas {
        None => builder.with_root_certificates(roots),
        Some(custom_cas) => {
            let verifier = LenientCertVerifier::new(custom_cas, roots, provider())?;
            builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier))
        }
    };
    Ok(Arc::new(builder.with_no_client_auth()))
}

pub fn parse_certificates(text: &str) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    let chain: Option<Vec<_>> = CertificateDer::pem_slice_iter(text.as_bytes()).map(Result::ok).collect();
    let chain = chain.filter(|chain| !chain.is_empty());
    chain.ok_or("no whole certificate; give a PEM file with BEGIN CERTIFICATE")
}

/// The provider is explicit, because rustls has no default when an application links a second provider.
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}
