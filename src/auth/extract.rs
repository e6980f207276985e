//! Basic and the URL: places that a service may use for credentials of its own. Only a token that the gate knows, or one
//! in the form that it mints, is the gate's there.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use percent_encoding::percent_decode;
use zeroize::Zeroizing;

use super::Snapshot;
use crate::credential::{TokenHash, has_token_prefix};
use crate::message::{Headers, before};

pub const IN_URL: &str = "access_token=";

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

pub type Plaintext = Zeroizing<Vec<u8>>;

/// What follows `scheme` in each `Authorization`.
#[inline(always)]
pub fn authorizations<'a>(headers: &'a Headers, scheme: &'static str) -> impl Iterator<Item = &'a [u8]> {
    headers.all("authorization").filter_map(move |field| {
        let (named, rest) = field.split_at_checked(scheme.len())?;
        let is_it = named.iter().zip(scheme.bytes()).all(|(sent, letter)| sent | 0x20 == letter)
            && rest.first().is_none_or(u8::is_ascii_whitespace);
        is_it.then(|| rest.trim_ascii())
    })
}

/// The gate's token in each Basic that has one. It is empty, and so wrong, for a name that has a password besides.
pub fn basic_tokens<'a>(snapshot: &'a Snapshot, headers: &'a Headers) -> impl Iterator<Item = Plaintext> {
    authorizations(headers, "basic").filter_map(|encoded| {
        let pair = Zeroizing::new(BASE64.decode(encoded).ok()?);
        let name = before(&pair, b":");
        let password = pair.get(name.len() + 1..).unwrap_or_default();
        // A token file's line break comes along with some clients.
        let token = match (name.trim_ascii(), password.trim_ascii()) {
            (_, password) if is_gate_token(snapshot, password) => password,
            (name, b"") if is_gate_token(snapshot, name) => name,
            (name, _) if is_gate_token(snapshot, name) => b"",
            _ => return None,
        };
        Some(token.to_vec().into())
    })
}

/// The first of the gate's tokens in the query of `url`.
#[inline]
pub fn url_token(snapshot: &Snapshot, query: &[u8]) -> Option<Plaintext> {
    if query.len() <= IN_URL.len() || snapshot.open {
        return None;
    }
    query.split(|&byte| byte == b'&').find_map(|pair| token_in(snapshot, pair))
}

/// `url` without any of the gate's tokens, and otherwise byte for byte.
pub fn without_url_token(snapshot: &Snapshot, url: &[u8]) -> Vec<u8> {
    let path = before(url, b"?");
    let kept: Vec<&[u8]> =
        query_of(url).split(|&byte| byte == b'&').filter(|pair| token_in(snapshot, pair).is_none()).collect();
    match kept.join(&b'&') {
        query if query.is_empty() => path.to_vec(),
        query => [path, b"?", &query].concat(),
    }
}

pub fn query_of(url: &[u8]) -> &[u8] {
    url.get(before(url, b"?").len() + 1..).unwrap_or_default()
}

fn token_in(snapshot: &Snapshot, pair: &[u8]) -> Option<Plaintext> {
    let token: Plaintext = percent_decode(pair.strip_prefix(IN_URL.as_bytes())?).collect::<Vec<u8>>().into();
    is_gate_token(snapshot, &token).then_some(token)
}

fn is_gate_token(snapshot: &Snapshot, text: &[u8]) -> bool {
    has_token_prefix(text) || snapshot.token_by_hash(&TokenHash::of(text)).is_some()
}
