//! The `server.tls` section. Certificates and keys are checked here, so that a bad pair never reaches a listener.

use std::sync::Arc;

use super::key::{self, ConfigKey, section};
/// Where the listeners' certificates come from.
#[derive(Clone)]
pub enum Tls {
    #[cfg(feature = "cli")]
    FromFiles(Arc<rustls::ServerConfig>),
    /// From the ACME extension.
    Automatic,
}

/// An app that uses the layer has its own listener, so the section is ignored.
#[cfg(not(feature = "cli"))]
pub fn listener_key() -> super::key::ConfigKey<Option<Tls>> {
    super::key::ConfigKey::new(serde_json::json!({ "type": "object" }), |_| Ok(None))
}

#[cfg(feature = "cli")]
pub fn listener_key() -> ConfigKey<Option<Tls>> {
    use crate::net::tls::{certified_key, parse_certificates, server_config};
    use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

    section! {
        /// HTTPS, with either acme or both files. Turning it on or off needs a restart.
        struct TlsKeys {
            /// The certificate chain, in PEM.
            cert_file: Option<Vec<CertificateDer<'static>>> = key::file(parse_certificates),
            /// Its private key, in PEM and unencrypted.
            key_file: Option<PrivateKeyDer<'static>> = key::file(|text| {
                PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| "no private key; give an unencrypted PEM key")
            }),
        }
    }
    key::object(TlsKeys::keys().and_then(|keys, section| {
        match (keys.cert_file, keys.key_file, section.get("acme").is_set()) {
            (None, None, true) => Ok(Tls::Automatic),
            (_, _, true) => Err(section.error("give either acme, or cert_file and key_file")),
            (Some(chain), Some(key), false) => {
                let resolver = certified_key(chain, key).map(rustls::sign::SingleCertAndKey::from);
                let config = resolver.and_then(|resolver| server_config(Arc::new(resolver)));
                let problem = |error| {
                    format!("the certificate and key are not a usable pair ({error}); replace them together")
                };
                Ok(Tls::FromFiles(config.map_err(|error| section.error(problem(error)))?.into()))
            }
            _ => Err(section.error("both cert_file and key_file are required; add the missing one")),
        }
    }))
}

/// The `ca_file` of an extension's own requests. A system without CAs is not an error here, as the server may use plain HTTP.
#[cfg(feature = "_outbound")]
pub fn client_tls_key() -> ConfigKey<Option<Arc<rustls::ClientConfig>>> {
    use crate::net::tls::client_config;
    key::file(|text| client_config(Some(text)))
        .and_then(|named, _| Ok(named.or_else(|| client_config(None).ok())))
}
