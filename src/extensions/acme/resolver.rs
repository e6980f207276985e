//! Selects the certificate for a TLS handshake by SNI and ALPN. It reads the latest snapshot, so a new certificate
//! applies at once and no connection is dropped.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};

use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use crate::net::tls::{certified_key, parse_certificates, server_config};
use crate::runtime::Runtime;
use crate::state::CertAndKey;
use crate::util::lock;

const ACME_TLS_ALPN: &[u8] = b"acme-tls/1";

struct CertResolver {
    runtime: Runtime,
    /// Parsed certificates by domain, each with the PEM chain that it was parsed from.
    loaded: Mutex<HashMap<String, (String, Arc<CertifiedKey>)>>,
    fallback_cert: OnceLock<Option<Arc<CertifiedKey>>>,
}

pub fn server_config_for(runtime: &Runtime) -> Option<Arc<ServerConfig>> {
    let resolver =
        CertResolver { runtime: runtime.clone(), loaded: Mutex::default(), fallback_cert: OnceLock::new() };
    let mut config = server_config(Arc::new(resolver)).ok()?;
    config.alpn_protocols.push(ACME_TLS_ALPN.to_vec());
    Some(Arc::new(config))
}

pub(super) fn load(pair: &CertAndKey) -> Option<Arc<CertifiedKey>> {
    let key = PrivateKeyDer::from_pem_slice(pair.key.as_bytes()).ok()?;
    certified_key(parse_certificates(&pair.chain).ok()?, key).ok().map(Arc::new)
}

/// With `digest`, this is the TLS-ALPN-01 challenge certificate. Without, it is a placeholder.
pub(super) fn self_signed(name: &str, digest: Option<&[u8]>) -> Result<CertAndKey, rcgen::Error> {
    let (key, mut params) = (rcgen::KeyPair::generate()?, rcgen::CertificateParams::new([name.to_owned()])?);
    params.distinguished_name.push(rcgen::DnType::CommonName, "tokengate has no certificate yet");
    params.custom_extensions.extend(digest.map(rcgen::CustomExtension::new_acme_identifier));
    Ok(CertAndKey { chain: params.self_signed(&key)?.pem(), key: key.serialize_pem() })
}

impl CertResolver {
    /// The certificate for a client with no SNI or an unknown one: that of `public_url`, or else of the first domain.
    fn default_cert(&self) -> Option<Arc<CertifiedKey>> {
        let config = &self.runtime.snapshot().config;
        let public = config.server.public_url.as_ref().map(|url| url.authority.host());
        self.issued(config.acme_domains().into_iter().min_by_key(|&name| Some(name) != public)?)
    }

    fn issued(&self, name: &str) -> Option<Arc<CertifiedKey>> {
        let snapshot = self.runtime.snapshot();
        let pair = &snapshot.state.certificates.get(name)?.issued.as_ref()?.pair;
        let mut loaded = lock(&self.loaded);
        if loaded.get(name).is_none_or(|(chain, _)| *chain != pair.chain) {
            loaded.insert(name.to_owned(), (pair.chain.clone(), load(pair)?));
        }
        Some(loaded.get(name)?.1.clone())
    }
}

impl ResolvesServerCert for CertResolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        if hello.alpn().is_some_and(|protocols| protocols.eq([ACME_TLS_ALPN])) {
            let snapshot = self.runtime.snapshot();
            return load(snapshot.state.certificates.get(hello.server_name()?)?.proof.as_ref()?);
        }
        // Without a placeholder, a load balancer's health check would fail, and the CA could never reach the gate.
        let fallback_cert =
            || self.fallback_cert.get_or_init(|| load(&self_signed("tokengate.invalid", None).ok()?)).clone();
        let by_sni = hello.server_name().and_then(|name| self.issued(name));
        by_sni.or_else(|| self.default_cert()).or_else(fallback_cert)
    }
}

impl std::fmt::Debug for CertResolver {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("CertResolver")
    }
}
