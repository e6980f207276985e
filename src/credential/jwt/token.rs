//! Parses a signed JWT (RFC 7519) and validates its time claims.
//!
//! Only `alg`, `kid` and `crit` are read from the header, so a JWT cannot supply its own key (`jwk`, `x5c`) or
//! key URL (`jku`, `x5u`).

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;

use crate::credential::cookie::CLOCK_SKEW;
use crate::credential::token::redact;
use crate::util::time::format_time;

const MAX_QUOTE_LEN: usize = 200;

/// The year 9999. Later times are clamped to this value.
const MAX_TIMESTAMP: f64 = 253_370_764_800.0;

/// A parsed JWT. Every field is untrusted until the signature has been verified.
pub struct Jwt<'a> {
    pub algorithm: String,
    pub key_id: Option<String>,
    /// Always a JSON object.
    pub claims: Value,
    /// The signing input: `header.payload`, still encoded.
    pub signed: &'a [u8],
    pub signature: Vec<u8>,
}

impl<'a> Jwt<'a> {
    pub fn parse(text: &'a [u8]) -> Result<Self, &'static str> {
        const MALFORMED: &str = "it is not a signed JWT";
        let [header, claims, signature] = text.splitn(4, |&byte| byte == b'.').collect::<Vec<_>>()[..] else {
            return Err(MALFORMED);
        };
        let signed = &text[..header.len() + 1 + claims.len()];
        let object = |part| {
            let json = decode(part).ok_or(MALFORMED)?;
            serde_json::from_slice(&json).ok().filter(Value::is_object).ok_or(MALFORMED)
        };
        let header = object(header)?;
        if header.get("crit").is_some() {
            return Err("its header demands an extension that the gate does not know");
        }
        Ok(Self {
            algorithm: header["alg"].as_str().ok_or(MALFORMED)?.to_owned(),
            key_id: header["kid"].as_str().map(String::from),
            claims: object(claims)?,
            signed,
            signature: decode(signature).ok_or(MALFORMED)?,
        })
    }

    /// Validates `nbf`, `iat` and `exp`, and returns `exp`, which may be up to `grace` seconds in the past.
    pub fn check_times(&self, now: u64, grace: u64) -> Result<u64, String> {
        let time = |name: &str| match &self.claims[name] {
            Value::Null => Ok(None),
            value => seconds(value).map(Some).ok_or_else(|| format!("its {name} is not a time")),
        };
        let hint = || format!("the gate's clock says {}, so check both clocks", format_time(now));
        for name in ["nbf", "iat"] {
            if let Some(start) = time(name)?.filter(|&start| start > now + CLOCK_SKEW) {
                return Err(format!("its {name} is in the future, at {}; {}", format_time(start), hint()));
            }
        }
        match time("exp")? {
            Some(end) if now < end + grace => Ok(end),
            Some(end) => Err(format!("it expired at {}; {}", format_time(end), hint())),
            None => Err("it has no exp".to_owned()),
        }
    }
}

/// A claim that may be one value or a list, as a list.
pub fn as_list(claim: &Value) -> &[Value] {
    claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice)
}

/// Formats a claim for a log: redacted and truncated.
pub fn quote(claim: &Value) -> String {
    if claim.is_null() {
        return "missing".to_owned();
    }
    redact(&claim.to_string()).chars().take(MAX_QUOTE_LEN).collect()
}

pub fn decode(base64url: &[u8]) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(base64url).ok()
}

/// Reads a NumericDate, or the timestamp string that some providers send instead.
fn seconds(time: &Value) -> Option<u64> {
    let from_text = || Some(time.as_str()?.parse::<jiff::Timestamp>().ok()?.as_second() as f64);
    time.as_f64().or_else(from_text).map(|seconds| seconds.clamp(0.0, MAX_TIMESTAMP) as u64)
}
