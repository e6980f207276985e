//! Which certificate a handshake gets. It asks the latest snapshot, so a new one applies at once and drops no connection.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};

use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use crate::net::tls::{certified, parse_certificates, server_config};
use crate::runtime::Runtime;
use crate::state::CertAndKey;
use crate::util::lock;

const ACME_TLS_ALPN: &[u8] = b"acme-tls/1";

struct CertResolver {
    runtime: Runtime,

    /// By name, each with the chain that it was made of.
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
    certified(parse_certificates(&pair.chain).ok()?, key).ok().map(Arc::new)
}

/// With `digest`, it proves to an authority that the name is ours.
pub(super) fn self_signed(name: &str, digest: Option<&[u8]>) -> Result<CertAndKey, rcgen::Error> {
    let (key, mut params) = (rcgen::KeyPair::generate()?, rcgen::CertificateParams::new([name.to_owned()])?);
    params.distinguished_name.push(rcgen::DnType::CommonName, "tokengate has no certificate yet");
    params.custom_extensions.extend(digest.map(rcgen::CustomExtension::new_acme_identifier));
    Ok(CertAndKey { chain: params.self_signed(&key)?.pem(), key: key.serialize_pem() })
}

impl CertResolver {
    /// For a client that names no known host: `public_url`'s certificate, or else the first.
    fn of_default_name(&self) -> Option<Arc<CertifiedKey>> {
        let config = &self.runtime.snapshot().config;
        let public = config.server.public_url.as_ref().map(|url| url.authority.host());
        self.issued(config.acme_domains().into_iter().min_by_key(|&name| Some(name) != public)?)
    }

    fn issued(&self, name: &str) -> Option<Arc<CertifiedKey>> {
        let snapshot = self.runtime.snapshot();
        let (pair, mut loaded) =
            (&snapshot.state.certificates.get(name)?.issued.as_ref()?.pair, lock(&self.loaded));
        if loaded.get(name).is_none_or(|(chain, _)| *chain != pair.chain) {
            loaded.insert(name.to_owned(), (pair.chain.clone(), load(pair)?));
        }
        Some(loaded.get(name)?.1.clone())
    }
}

impl ResolvesServerCert for CertResolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        if hello.alpn().is_some_and(|protocols| protocols.eq([ACME_TLS_ALPN])) {
            return load(
                self.runtime.snapshot().state.certificates.get(hello.server_name()?)?.proof.as_ref()?,
            );
        }
        // Without a stand-in, a balancer's health check would fail, and the authority could never get through.
        let fallback_cert =
            || self.fallback_cert.get_or_init(|| load(&self_signed("tokengate.invalid", None).ok()?)).clone();
        let asked = hello.server_name().and_then(|name| self.issued(name));
        asked.or_else(|| self.of_default_name()).or_else(fallback_cert)
    }
}

impl std::fmt::Debug for CertResolver {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("CertResolver")
    }
}
