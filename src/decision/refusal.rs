//! Why a request is refused.

use crate::credential::TokenId;
use crate::policy::{BadPath, Role};

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    BadPath(#[from] BadPath),
    #[error(
        "The request must name one host, as a name or an address with an optional port; a forward-auth call, in X-Forwarded-Host."
    )]
    BadHost,
    #[error("This needs a credential; send a token as `Authorization: Bearer <token>`.")]
    NoCredential,
    #[error("The token is unknown, expired or revoked.")]
    WrongToken,
    #[error("The token has expired.")]
    Expired(TokenId),
    #[error("This token does not work in a URL; send it in a header, or make one with in_url.")]
    NotForUrls(TokenId),
    #[error("The sign-in has expired or was revoked; sign in again.")]
    DeadCookie,
    #[error("This access token is for another resource.")]
    OtherResource,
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
    #[error("{}", .0.message)]
    Other(&'static Grounds),
}

/// A feature's own reason to refuse. It is answered with 403, and a browser is sent to sign in.
#[derive(Debug, PartialEq)]
pub struct Grounds {
    pub code: &'static str,
    pub message: &'static str,
    pub knows_the_caller: bool,
}
