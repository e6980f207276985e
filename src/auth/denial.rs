//! The reasons for denying a request, and their messages.

use std::num::NonZeroU32;

use super::{AccessRequest, Caller};
use crate::credential::TokenId;
use crate::policy::{BadPath, Rate, Requirement, Role, RuleMatch};

/// Why a request is denied. The `Display` text is sent to the client.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum DenyReason {
    #[error(transparent)]
    BadPath(#[from] BadPath),
    #[error(
        "The request must name one host, as a name or an address with an optional port; a forward-auth call, in X-Forwarded-Host."
    )]
    BadHost,
    #[error("This needs a credential; send a token as `Authorization: Bearer <token>`.")]
    NoCredential,
    #[error("The token is unknown, expired or revoked.")]
    InvalidToken,
    #[error("The token has expired.")]
    Expired(TokenId),
    #[error("This token does not work in a URL; send it in a header, or make one with in_url.")]
    NotForUrls(TokenId),
    #[error("The sign-in has expired or was revoked; sign in again.")]
    InvalidSession,
    #[error("This access token is for another resource.")]
    WrongAudience,
    #[error("This needs the {0} role.")]
    RoleTooLow(Role),
    #[error("This token works only under the paths that it was given.")]
    OutsidePaths,
    #[error("This credential is not for this service.")]
    OutsideServices,
    #[error("This token may only call the MCP tools that it was given, where the gate can see the call.")]
    OutsideTools,
    #[error(
        "A request from another site cannot sign in, sign out or use the sign-in cookie or Basic to make changes."
    )]
    CrossSite,
    #[error("This credential does not work from this network.")]
    OutsideNetworks,
    #[error(
        "This credential works only from some networks, and the gate cannot tell the client's address. Its operator must list the proxy in server.trusted_proxies, or have the app pass on the client's address."
    )]
    NoAddress,
    /// With the seconds to wait.
    #[error("The limit of {0} is used up; try again in {1} s.")]
    RateLimited(Rate, u32),
    #[error("Too many concurrent requests: the limit is {0}.")]
    ConcurrencyLimited(NonZeroU32),
    #[error("{}", .0.message)]
    Other(&'static CustomDenial),
}

/// An extension's own reason to deny. The response is a 403, and a browser is redirected to sign in.
#[derive(Debug, PartialEq)]
pub struct CustomDenial {
    pub code: &'static str,
    pub message: &'static str,
    pub is_authenticated: bool,
}

/// A request that was denied, with all that the response and the log need.
pub struct Denied {
    pub reason: DenyReason,
    pub rule_match: RuleMatch,
    pub request: AccessRequest,
    /// For the log. The caller's credential may have expired.
    pub caller: Option<Caller>,
}

impl Denied {
    /// For a denial that involves no rule.
    pub(super) fn new(reason: DenyReason, request: AccessRequest, caller: Option<Caller>) -> Self {
        Self { reason, rule_match: Requirement::Public.into(), request, caller }
    }
}
