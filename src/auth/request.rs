//! What a request asks to do, boiled down to what the decision looks at.

use std::net::IpAddr;
use std::sync::Arc;

use http::Method;

use crate::config::{Config, Service};
use crate::credential::{TokenHash, TokenId};
use crate::message::{Headers, Url, before, host_name, is_copy_source, is_method_override, path_in};
use crate::policy::{Action, BadPath, BodyPolicy, Calls, PathVariants, Requirement};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    /// One of the protected services.
    Service,
    /// One of the gate's own routes.
    Builtin { requirement: Requirement, allows_cross_origin: bool, requires_global_scope: bool },
    /// A forward-auth call that does not say what it is about.
    Unknown,
}

#[derive(Clone)]
pub struct AccessRequest {
    pub target: Target,
    pub action: Action,
    /// As sent, without the query.
    pub path: Box<[u8]>,
    pub is_preflight: bool,
    /// Whether another proxy asks, and carries the request.
    pub is_forwarded: bool,
    /// The client's, once the decision has found it, if it can be known.
    pub address: Option<IpAddr>,
    /// Which one it is for, once the decision has chosen. `None` stands for `default`.
    pub service: Option<Arc<Service>>,
    /// What its headers ask of other paths. Each must be allowed too.
    pub secondary_targets: Vec<SecondaryTarget>,
    /// Of the gate's token in its query.
    pub url_token: Option<Box<TokenHash>>,
    /// The token that authenticated it, even if the request then passes as anonymous.
    pub token_id: Option<TokenId>,
    /// What its body asks for, if the gate has read that.
    pub calls: Option<Box<Calls>>,
}

#[derive(Clone, Default)]
pub struct SecondaryTarget {
    pub action: Action,
    /// Empty if the header that should name it does not.
    pub path: Box<[u8]>,
    /// If the header has a whole URL.
    pub host: Option<Box<str>>,
    /// Whether the client names it as the service does, without a path that the gate strips.
    pub is_upstream_relative: bool,
}

/// A request's path may be one that takes calls.
pub struct EndpointMatch<'a> {
    pub policy: &'a dyn BodyPolicy,
    /// Whether every server would take it so.
    pub is_exact: bool,
}

impl AccessRequest {
    pub fn new(target: Target, method: Method, path: &[u8], headers: &Headers) -> Self {
        let mut action = Action { method, ..Action::default() };
        let mut secondary_targets = Vec::new();
        for (name, value) in headers.iter() {
            match name {
                b"upgrade" => action.websocket |= names_websocket(value),
                // Proxies drop `Upgrade` from a forward-auth call, but not these.
                b"sec-websocket-key" | b"sec-websocket-version" => action.websocket = true,
                name if is_method_override(name) => action.add_overrides(&String::from_utf8_lossy(value)),
                name if is_copy_source(name) => {
                    secondary_targets.push(SecondaryTarget::copy_source(value, secondary_targets.is_empty()))
                }
                _ => {}
            }
        }
        secondary_targets.truncate(2);
        secondary_targets.extend(SecondaryTarget::destination(&action, headers));
        let is_preflight =
            action.method == Method::OPTIONS && !action.is_write() && looks_like_preflight(headers);
        Self {
            target,
            action,
            path: path.into(),
            is_preflight,
            is_forwarded: false,
            address: None,
            service: None,
            secondary_targets,
            url_token: None,
            token_id: None,
            calls: None,
        }
    }

    /// The request that a forward-auth call is about.
    ///
    /// A proxy sets one family of headers and may pass on its client's use of the other, so both readings count.
    pub fn forwarded(headers: &Headers) -> Self {
        Self::stated_in(headers)
            // It might be a write, so it is checked for cross-site use as one.
            .unwrap_or_else(|| Self::new(Target::Unknown, Method::POST, b"/", headers))
    }

    fn stated_in(headers: &Headers) -> Option<Self> {
        let ask = |method: &[u8], uri: &[u8]| {
            Some(Self::new(Target::Service, Method::from_bytes(method).ok()?, before(uri, b"?"), headers))
        };
        let (method, uri) = (headers.only("x-forwarded-method")?, headers.only("x-forwarded-uri")?);
        let mut request = Self { is_forwarded: true, ..ask(method, uri)? };
        if !headers.iter().any(|(name, _)| name.starts_with(b"x-original-")) {
            return Some(request);
        }
        let or_else =
            |name: &'static str, usual| if headers.has(name) { headers.only(name) } else { Some(usual) };
        for name in ["x-original-url", "x-original-uri"] {
            let other = ask(or_else("x-original-method", method)?, path_in(or_else(name, uri)?)?)?;
            if (&other.action.method, &other.path) != (&request.action.method, &request.path) {
                request.secondary_targets.push(SecondaryTarget {
                    action: other.action,
                    path: other.path,
                    ..SecondaryTarget::default()
                });
                request.secondary_targets.extend(other.secondary_targets);
            }
        }
        Some(request)
    }

    pub fn service<'a>(&'a self, config: &'a Config) -> &'a Service {
        self.service.as_deref().unwrap_or(&config.services.default)
    }

    /// The body policy of `service`, if the request could be for one of its endpoints.
    #[inline]
    pub fn match_endpoint<'a>(
        &self,
        service: &'a Service,
        stripped: usize,
    ) -> Result<Option<EndpointMatch<'a>>, BadPath> {
        let Some(policy) = service.body_policy.as_deref() else { return Ok(None) };
        let variants = PathVariants::below(self.path.get(..stripped).unwrap_or_default(), &self.path)?;
        Ok(policy
            .may_match(&variants)
            .then(|| EndpointMatch { policy, is_exact: policy.is_endpoint(&variants) }))
    }

    pub fn is_write(&self) -> bool {
        self.action.is_write() || self.secondary_targets.iter().any(|secondary| secondary.action.is_write())
    }
}

impl SecondaryTarget {
    /// WebDAV writes where `Destination` points. Servers join a repeated one, or pick either.
    fn destination(action: &Action, headers: &Headers) -> Option<Self> {
        if !action.could_heed_destination() || !headers.has("destination") {
            return None;
        }
        let path = headers.only("destination").and_then(path_in);
        // With another method, a bare word is some other protocol's.
        let is_word =
            headers.only("destination").is_some_and(|value| !value.iter().any(|byte| b"/\\%".contains(byte)));
        (action.copies() || !is_word).then(|| Self {
            action: action.at_destination(),
            path: path.unwrap_or_default().into(),
            host: headers
                .only("destination")
                .and_then(Url::split)
                .and_then(|url| host_name(url.authority))
                .map(Into::into),
            is_upstream_relative: false,
        })
    }

    /// S3 reads `bucket/key`, with or without a slash in front. Some of its imitators would also read a URL.
    fn copy_source(value: &[u8], is_only: bool) -> Self {
        let path = [b"/", value.strip_prefix(b"/").unwrap_or(value)].concat();
        let is_clear = is_only && !before(value, b"/").contains(&b':');
        Self {
            path: if is_clear { path.into() } else { Box::default() },
            is_upstream_relative: true,
            ..Self::default()
        }
    }
}

fn names_websocket(upgrade: &[u8]) -> bool {
    upgrade.windows("websocket".len()).any(|word| word.eq_ignore_ascii_case(b"websocket"))
}

fn looks_like_preflight(headers: &Headers) -> bool {
    let has_body = headers.has("transfer-encoding")
        || headers.get("content-length").is_some_and(|length| length != b"0");
    headers.has("origin") && headers.has("access-control-request-method") && !has_body
}
