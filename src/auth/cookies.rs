//! Reads, removes, sets and clears the session cookie.

use http::HeaderValue;

use super::ClientInfo;
use crate::message::Headers;

/// A browser sends one session cookie for each domain and path that set it. The cap bounds the work per request.
const MAX_COOKIES: usize = 8;

/// The values of the cookies called `name`. Works on bytes, so that another cookie's invalid UTF-8 does no harm.
pub fn values<'a>(headers: &'a Headers, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
    pairs(headers).filter_map(move |pair| value_if_named(pair, name)).take(MAX_COOKIES)
}

/// Removes the gate's cookies, and joins the others into the single `Cookie` header that HTTP/1.1 allows.
pub fn remove(headers: &mut Headers, is_ours: impl Fn(&[u8]) -> bool) {
    let name_of = |pair: &'_ [u8]| pair.iter().position(|&byte| byte == b'=').unwrap_or(0);
    let others: Vec<&[u8]> =
        pairs(headers).filter(|pair| !is_ours(pair[..name_of(pair)].trim_ascii())).collect();
    let joined = others.join(&b"; "[..]);
    if joined.is_empty() {
        headers.remove("cookie");
    } else {
        headers.set("cookie", joined);
    }
}

/// The `Set-Cookie` for a session cookie with this value.
pub fn set(client: &ClientInfo<'_>, value: &str) -> Option<HeaderValue> {
    set_cookie(client, value, client.config.auth.session.max_age)
}

pub fn clear(client: &ClientInfo<'_>) -> Option<HeaderValue> {
    set_cookie(client, "", 0)
}

fn set_cookie(client: &ClientInfo<'_>, value: &str, max_age: u64) -> Option<HeaderValue> {
    let session = &client.config.auth.session;
    let secure = client.is_https();
    // Browsers drop a SameSite=None cookie that is not Secure, and sign-in would then loop.
    let same_site = if session.same_site == "None" && !secure { "Lax" } else { session.same_site };
    let mut cookie =
        format!("{}={value}; Path=/; Max-Age={max_age}; HttpOnly; SameSite={same_site}", session.cookie_name);
    // Browsers also drop a cookie whose Domain does not cover the host.
    let is_within = client.host().is_some_and(|host| session.domain_covers(host));
    if is_within && let Some(domain) = &session.cookie_domain {
        cookie.push_str(&format!("; Domain={domain}"));
    }
    if secure {
        cookie.push_str("; Secure");
    }
    let mut header = HeaderValue::try_from(cookie).ok()?;
    header.set_sensitive(true);
    Some(header)
}

fn pairs(headers: &Headers) -> impl Iterator<Item = &[u8]> {
    // Cookies are long, so a vectorized search pays.
    let pairs = headers.all("cookie").flat_map(|field| {
        let ends = memchr::memchr_iter(b';', field).chain([field.len()]);
        ends.scan(0, |start, end| Some(&field[std::mem::replace(start, end + 1)..end]))
    });
    pairs.map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty())
}

fn value_if_named<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let value = pair.strip_prefix(name.as_bytes())?.trim_ascii_start().strip_prefix(b"=")?.trim_ascii_start();
    // Some HTTP libraries quote a value that has an equals sign.
    Some(value.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(value))
}
