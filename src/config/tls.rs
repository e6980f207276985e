//! Certificates and keys, checked when the config is read so that a bad pair never reaches a listener.

use std::sync::Arc;

use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ServerConfig};

use super::{Field, Result};
use crate::net::tls::{certified, client_config, parse_certificates, server_config};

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

/// Trust for servers that may or may not turn out to use HTTPS, so having no CAs at all is no error yet.
#[cfg(feature = "_fetch")]
pub fn read_client_tls(ca_file: &Field<'_>) -> Result<Option<Arc<ClientConfig>>> {
    Ok(ca_file.file(|text| client_config(Some(text)))?.or_else(|| client_config(None).ok()))
}
