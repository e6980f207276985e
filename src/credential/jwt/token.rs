//! A signed JWT (RFC 7519), and the checks of its claims that every use of one has in common.
//!
//! Of its header, only `alg`, `kid` and `crit` are read, so that it can neither bring a key nor say where to get one.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;

use crate::credential::cookie::CLOCK_SKEW;
use crate::credential::token::redact;
use crate::util::time::format_time;

const MAX_QUOTE_LEN: usize = 200;

/// The year 9999. A later time counts as this one.
const END_OF_TIME: f64 = 253_370_764_800.0;

/// Nothing in it is to be believed until its signature has been checked.
pub struct Jwt<'a> {
    pub algorithm: String,
    pub key_id: Option<String>,
    /// An object.
    pub claims: Value,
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
            decode(part)
                .and_then(|json| serde_json::from_slice(&json).ok())
                .filter(Value::is_object)
                .ok_or(MALFORMED)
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

    /// Gives its `exp`, which may be `grace` seconds past.
    pub fn check_times(&self, now: u64, grace: u64) -> Result<u64, String> {
        let time = |name: &str| match &self.claims[name] {
            Value::Null => Ok(None),
            value => seconds(value).map(Some).ok_or_else(|| format!("its {name} is not a time")),
        };
        let advice = || format!("the gate's clock says {}, so check both clocks", format_time(now));
        for name in ["nbf", "iat"] {
            if let Some(start) = time(name)?.filter(|&start| start > now + CLOCK_SKEW) {
                return Err(format!("its {name} is in the future, at {}; {}", format_time(start), advice()));
            }
        }
        match time("exp")? {
            Some(end) if now < end + grace => Ok(end),
            Some(end) => Err(format!("it expired at {}; {}", format_time(end), advice())),
            None => Err("it has no exp".to_owned()),
        }
    }
}

/// A claim that may be one value or a list, as a list.
pub fn each_of(claim: &Value) -> &[Value] {
    claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice)
}

/// A claim, fit for a log.
pub fn quote(claim: &Value) -> String {
    if claim.is_null() {
        return "missing".to_owned();
    }
    redact(&claim.to_string()).chars().take(MAX_QUOTE_LEN).collect()
}

pub fn decode(base64url: &[u8]) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(base64url).ok()
}

/// Some providers write a time as text.
fn seconds(time: &Value) -> Option<u64> {
    let written = || Some(time.as_str()?.parse::<jiff::Timestamp>().ok()?.as_second() as f64);
    time.as_f64().or_else(written).map(|seconds| seconds.clamp(0.0, END_OF_TIME) as u64)
}
