//! `Identity`, the axum extractor that tells a handler who the caller is.

use std::convert::Infallible;

use axum::extract::{FromRequestParts, OptionalFromRequestParts};
use axum::response::{IntoResponse, Response};
use http::request::Parts;

use super::permit_handle::PermitHandle;
use crate::auth::{Caller, DenyReason, TransferKind};
use crate::policy::Role;
use crate::response::ApiError;

/// Who made a request. Handlers under the [`GateLayer`](super::GateLayer) take it as an argument.
///
/// On a public path and in open mode there may be nobody: take `Option<Identity>` there, since a plain
/// `Identity` answers 401.
///
/// ```
/// use tokengate::{Identity, Role};
///
/// async fn greet(who: Option<Identity>) -> String {
///     match who {
///         Some(who) if who.role() >= Role::Write => format!("Hello, {}. You may edit.", who.name()),
///         Some(who) => format!("Hello, {}.", who.name()),
///         None => "Hello, stranger.".to_owned(),
///     }
/// }
/// let app: axum::Router = axum::Router::new().route("/", axum::routing::get(greet));
/// ```
#[derive(Clone)]
pub struct Identity {
    pub(super) caller: Caller,
    pub(super) handle: PermitHandle,
}

impl Identity {
    /// The token's label (its id if it has none), or the user's name.
    pub fn name(&self) -> &str {
        self.caller.name()
    }

    /// The caller's role when the request arrived.
    pub fn role(&self) -> Role {
        self.caller.role()
    }

    /// The caller's email address, if a verified one is known.
    pub fn email(&self) -> Option<&str> {
        self.caller.email()
    }

    /// Completes within a second of the credential being revoked, expiring or losing the right to this request.
    ///
    /// The layer ends request and response bodies by itself. It cannot end a WebSocket, so its handler should select on
    /// this.
    pub async fn revoked(&self) {
        self.handle.wait_revoked(TransferKind::Streaming).await;
    }
}

impl std::fmt::Debug for Identity {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (name, role) = (self.name(), self.role());
        formatter.debug_struct("Identity").field("name", &name).field("role", &role).finish_non_exhaustive()
    }
}

impl<S: Sync> FromRequestParts<S> for Identity {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Response> {
        let identity = parts.extensions.get::<Self>().cloned();
        identity.ok_or_else(|| ApiError::from(DenyReason::NoCredential).into_response())
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Identity {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Option<Self>, Infallible> {
        Ok(parts.extensions.get::<Self>().cloned())
    }
}
