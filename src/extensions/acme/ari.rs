//! When to renew: as the authority advises (RFC 9773), or else with a third of the lifetime left.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::header::RETRY_AFTER;
use http::{HeaderMap, Request};
use instant_acme::CertificateIdentifier;
use serde_json::Value;
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::AuthorityKeyIdentifier;

use super::settings::AcmeConfig;
use crate::credential::random_bytes;
use crate::net::fetch;
use crate::net::tls::parse_certificates;
use crate::state::{CertAndKey, Issued};
use crate::util::time::{self, parse_time};

pub const MAX_RESPONSE_SIZE: usize = 256 * 1024;
const HOUR: u64 = 3600;

pub fn schedule(pair: CertAndKey, directory_url: &str) -> Option<Issued> {
    let (expires_at, now) =
        (leaf(&pair)?.tbs_certificate().validity().not_after.to_unix_duration().as_secs(), time::now());
    let renew_at = now + expires_at.checked_sub(now)? * 2 / 3;
    Some(Issued {
        pair,
        directory_url: directory_url.to_owned(),
        obtained_at: now,
        expires_at,
        renew_at,
        ask_at: now,
    })
}

/// `issued` with what the authority says now. If it says nothing, the plan stays.
pub async fn revised(config: &AcmeConfig, issued: &Issued) -> Issued {
    let (advice, now) = (ask(config, &issued.pair).await, time::now());
    let Some((start, end, pause)) = advice else {
        return Issued { ask_at: now + 6 * HOUR, ..issued.clone() };
    };
    let chosen = Some(issued.renew_at).filter(|planned| (start..end).contains(planned));
    let chosen = chosen.unwrap_or_else(|| start + u64::from_le_bytes(random_bytes()) % (end - start));
    // No advice makes the gate order in a loop, or wait until it is too late.
    let margin = (issued.expires_at.saturating_sub(issued.obtained_at) / 10).min(HOUR);
    let renew_at = chosen.min(issued.expires_at - margin).max(issued.obtained_at + margin);
    Issued { renew_at, ask_at: now + pause.unwrap_or(6 * HOUR).clamp(60, 24 * HOUR), ..issued.clone() }
}

pub fn identifier(pair: &CertAndKey) -> Option<CertificateIdentifier<'static>> {
    let leaf = leaf(pair)?;
    let (_, authority) = leaf.tbs_certificate().get_extension::<AuthorityKeyIdentifier>().ok()??;
    Some(CertificateIdentifier {
        authority_key_identifier: URL_SAFE_NO_PAD.encode(authority.key_identifier?.as_bytes()).into(),
        serial: URL_SAFE_NO_PAD.encode(leaf.tbs_certificate().serial_number().as_bytes()).into(),
    })
}

/// In seconds from now.
pub fn retry_after(headers: &HeaderMap) -> Option<u64> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?;
    text.parse().ok().or_else(|| {
        Some(
            httpdate::parse_http_date(text)
                .ok()?
                .duration_since(std::time::SystemTime::now())
                .ok()?
                .as_secs(),
        )
    })
}

/// The window's start and end, and the time until the next question.
async fn ask(config: &AcmeConfig, pair: &CertAndKey) -> Option<(u64, u64, Option<u64>)> {
    let get = async |url: &str| {
        let reply = fetch(Request::get(url).body(Vec::new()).ok()?, config.trust.as_ref(), MAX_RESPONSE_SIZE)
            .await
            .ok()?;
        Some((serde_json::from_slice::<Value>(reply.body()).ok()?, retry_after(reply.headers())))
    };
    let (directory, _) = get(&config.directory_url).await?;
    let (advice, pause) =
        get(&format!("{}/{}", directory["renewalInfo"].as_str()?, identifier(pair)?)).await?;
    let [start, end] =
        ["start", "end"].map(|edge| parse_time(advice["suggestedWindow"][edge].as_str()?).ok());
    (start? < end?).then_some((start?, end?, pause))
}

fn leaf(pair: &CertAndKey) -> Option<Certificate> {
    Certificate::from_der(parse_certificates(&pair.chain).ok()?.first()?).ok()
}
