//! Trust in the certificates of a `ca_file`, as people make them with openssl.
//!
//! The web's rules are tried first. They refuse a server's certificate that is marked as a CA, has version 1, or
//! gives its name only as the common name, and openssl's defaults do each. Such a one is trusted if the file holds
//! either that very certificate or the one that signed it.

use std::net::IpAddr;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use webpki::RawPublicKeyEntity;
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::rfc5280::ID_KP_SERVER_AUTH;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName};
use x509_cert::{Certificate, TbsCertificate};

#[derive(Debug)]
pub struct LenientCertVerifier {
    webpki: Arc<WebPkiServerVerifier>,
    listed: Vec<Certificate>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl LenientCertVerifier {
    pub fn new(
        listed: Vec<CertificateDer<'_>>,
        roots: RootCertStore,
        provider: Arc<CryptoProvider>,
    ) -> Result<Self, String> {
        let algorithms = provider.signature_verification_algorithms;
        let webpki = WebPkiServerVerifier::builder_with_provider(roots.into(), provider).build();
        Ok(Self {
            webpki: webpki.map_err(|error| error.to_string())?,
            listed: listed.iter().filter_map(|der| Certificate::from_der(der).ok()).collect(),
            algorithms,
        })
    }

    fn is_signed_by(&self, certificate: &Certificate, signer: &TbsCertificate) -> Option<bool> {
        let (content, signature) = (certificate.tbs_certificate(), certificate.signature().as_bytes()?);
        // One that is limited to certain names is left to the web's rules, which know how to hold it to them.
        let may_sign = signer.get_extension::<NameConstraints>().ok()?.is_none()
            && signer.get_extension::<BasicConstraints>().ok()?.is_none_or(|(_, constraints)| constraints.ca);
        let named = certificate.signature_algorithm().to_der().ok()?;
        let named = AnyRef::from_der(&named).ok()?.value();
        let algorithms =
            self.algorithms.all.iter().filter(|algorithm| *algorithm.signature_alg_id() == *named);
        let key = signer.subject_public_key_info().to_der().ok()?.into();
        let is_issuer = may_sign && content.issuer() == signer.subject();
        Some(is_issuer && verifies(algorithms, &key, &content.to_der().ok()?, signature))
    }
}

impl ServerCertVerifier for LenientCertVerifier {
    fn verify_server_cert(
        &self,
        sent: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.webpki.verify_server_cert(sent, intermediates, name, ocsp, now).or_else(|reason| {
            let certificate = Certificate::from_der(sent).map_err(|_| reason.clone())?;
            let is_listed = self.listed.contains(&certificate);
            let is_signed = |signer: &Certificate| {
                self.is_signed_by(&certificate, signer.tbs_certificate()) == Some(true)
            };
            if !is_listed && !self.listed.iter().any(is_signed) {
                // The web's rules give up on such a certificate before they look for its issuer.
                let is_odd = matches!(reason, Error::InvalidCertificate(CertificateError::Other(_)));
                let is_unknown = is_odd && intermediates.is_empty();
                return Err(if is_unknown { CertificateError::UnknownIssuer.into() } else { reason });
            }
            validate_leaf(certificate.tbs_certificate(), name, now, is_listed)?;
            Ok(ServerCertVerified::assertion())
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.webpki.verify_tls12_signature(message, certificate, signed).or_else(|reason| {
            let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
            let algorithms = schemes.flat_map(|(_, algorithms)| algorithms.iter());
            let is_valid = verifies(algorithms, &public_key_of(certificate)?, message, signed.signature());
            is_valid.then(HandshakeSignatureValid::assertion).ok_or(reason)
        })
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.webpki.verify_tls13_signature(message, certificate, signed).or_else(|_| {
            let key = public_key_of(certificate)?;
            verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
        })
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.webpki.supported_verify_schemes()
    }
}

pub fn public_key_of(certificate: &[u8]) -> Result<SubjectPublicKeyInfoDer<'static>, CertificateError> {
    let key = Certificate::from_der(certificate)
        .and_then(|parsed| parsed.tbs_certificate().subject_public_key_info().to_der());
    key.map(Into::into).map_err(|_| CertificateError::BadEncoding)
}

fn verifies<'a>(
    mut algorithms: impl Iterator<Item = &'a &'static dyn SignatureVerificationAlgorithm>,
    key: &SubjectPublicKeyInfoDer<'_>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    RawPublicKeyEntity::try_from(key).is_ok_and(|key| {
        algorithms.any(|&algorithm| key.verify_signature(algorithm, message, signature).is_ok())
    })
}

/// Dates, purpose and name. One that is itself listed, and has no alternative names, stands for its key alone.
fn validate_leaf(
    content: &TbsCertificate,
    name: &ServerName<'_>,
    now: UnixTime,
    is_listed: bool,
) -> Result<(), CertificateError> {
    const UNDERSTOOD: [x509_cert::spki::ObjectIdentifier; 4] =
        [BasicConstraints::OID, KeyUsage::OID, ExtendedKeyUsage::OID, SubjectAltName::OID];
    let unreadable = |_| CertificateError::BadEncoding;
    let validity = content.validity();
    let purposes = content.get_extension::<ExtendedKeyUsage>().map_err(unreadable)?;
    let usage = content.get_extension::<KeyUsage>().map_err(unreadable)?;
    let is_for_servers = purposes.is_none_or(|(_, purposes)| purposes.0.contains(&ID_KP_SERVER_AUTH))
        && (is_listed || usage.is_none_or(|(_, usage)| usage.digital_signature()));
    let common_name = || content.subject().common_name();
    let has_name = match content.get_extension::<SubjectAltName>().map_err(unreadable)? {
        Some((_, names)) => names.0.iter().any(|given| is_alternative_name(given, name)),
        None if is_listed => true,
        None => common_name().map_err(unreadable)?.is_some_and(|given| is_name(&given.value(), name)),
    };
    let mut extensions = content.extensions().into_iter().flatten();
    Err(match now.as_secs() {
        now if now < validity.not_before.to_unix_duration().as_secs() => CertificateError::NotValidYet,
        now if now > validity.not_after.to_unix_duration().as_secs() => CertificateError::Expired,
        _ if extensions.any(|extension| extension.critical && !UNDERSTOOD.contains(&extension.extn_id)) => {
            CertificateError::UnhandledCriticalExtension
        }
        _ if !is_for_servers => CertificateError::InvalidPurpose,
        _ if !has_name => CertificateError::NotValidForName,
        _ => return Ok(()),
    })
}

fn is_alternative_name(given: &GeneralName, name: &ServerName<'_>) -> bool {
    match (given, name) {
        (GeneralName::DnsName(given), ServerName::DnsName(_)) => is_name(given.as_str(), name),
        (GeneralName::IpAddress(given), ServerName::IpAddress(address)) => match IpAddr::from(*address) {
            IpAddr::V4(address) => given.as_bytes() == address.octets(),
            IpAddr::V6(address) => given.as_bytes() == address.octets(),
        },
        _ => false,
    }
}

/// A wildcard stands for one label.
fn is_name(given: &str, name: &ServerName<'_>) -> bool {
    let wanted = name.to_str();
    let wanted = wanted.trim_end_matches('.');
    match (given.strip_prefix("*."), wanted.split_once('.'), name) {
        (Some(domain), Some((_, parent)), ServerName::DnsName(_)) => {
            domain.contains('.') && domain.eq_ignore_ascii_case(parent)
        }
        _ => given.eq_ignore_ascii_case(wanted),
    }
}
