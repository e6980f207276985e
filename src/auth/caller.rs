//! Who is asking.

use std::any::Any;
use std::hash::{DefaultHasher, Hash};
use std::net::IpAddr;
use std::ops::Deref;
use std::sync::Arc;

use http::HeaderValue;

use super::{DenyReason, Snapshot};
use crate::credential::Session;
use crate::policy::{Bounds, Limits, PathPrefix, Role, TokenEntry, is_in_scope};

pub type Revalidated = Option<Arc<dyn Credential>>;

/// A kind of credential: a token, or one that a feature adds.
pub trait Credential: Any + Send + Sync {
    /// What the service is told. Not a name that its owner can choose freely.
    fn name(&self) -> &str;

    /// Tells apart callers with one name, as during a rotation.
    fn id(&self) -> String;

    fn role(&self) -> Role;

    /// The same credential on the terms of a later snapshot, unless that no longer knows it.
    fn revalidate(&self, snapshot: &Snapshot, session: Option<&Session>, now: u64) -> Revalidated;

    /// Whether only a new snapshot or the clock can change what `on_terms_of` gives. Its streams can then rest.
    fn depends_only_on_snapshot(&self) -> bool {
        false
    }

    /// `None` if it is not for that service.
    fn role_at(&self, _service: &str) -> Option<Role> {
        Some(self.role())
    }

    /// Whether it is only for some services.
    fn is_scoped(&self) -> bool {
        false
    }

    /// Set if it works only under these.
    fn paths(&self) -> Option<&[PathPrefix]> {
        None
    }

    /// Set if it may call only these tools.
    fn tools(&self) -> Option<&[Box<str>]> {
        None
    }

    /// Set if it was issued for these paths of the service, and is unknown anywhere else.
    fn audience(&self) -> Option<&[PathPrefix]> {
        None
    }

    /// Its own, which replace the service's.
    fn limits_at(&self, _service: &str) -> Limits {
        Limits::default()
    }

    /// Whom its requests count against.
    fn hash_limit_key(&self, _service: &str, hasher: &mut DefaultHasher) {
        self.id().hash(hasher);
    }

    /// The token that it is, or acts for.
    fn token(&self) -> Option<&TokenEntry> {
        None
    }

    fn standing_from(&self, _address: Option<IpAddr>) -> Standing {
        Standing::Whole
    }

    /// Only ever a verified one.
    fn email(&self) -> Option<&str> {
        None
    }

    /// Whether it was short-lived and is too old for a subscription, although what it stands for lives on.
    /// `stream_path` is `None` for a WebSocket.
    fn is_expired_for_stream(&self, _stream_path: Option<&[u8]>, _now: u64) -> bool {
        false
    }
}

/// How much of a credential holds from an address.
pub enum Standing {
    Whole,
    Part(Arc<dyn Credential>),
    Nothing,
}

impl Standing {
    pub fn by(bounds: &Bounds, address: Option<IpAddr>) -> Self {
        if bounds.admit(address) { Self::Whole } else { Self::Nothing }
    }
}

impl Credential for TokenEntry {
    fn name(&self) -> &str {
        &self.label
    }

    fn id(&self) -> String {
        self.hash.id().to_string()
    }

    fn role(&self) -> Role {
        self.role
    }

    fn revalidate(&self, snapshot: &Snapshot, _: Option<&Session>, now: u64) -> Revalidated {
        Some(snapshot.live_token(&self.hash, now)?.clone())
    }

    fn depends_only_on_snapshot(&self) -> bool {
        true
    }

    fn role_at(&self, service: &str) -> Option<Role> {
        is_in_scope(self.services.as_ref(), service).then_some(self.role)
    }

    fn is_scoped(&self) -> bool {
        self.services.is_some()
    }

    fn paths(&self) -> Option<&[PathPrefix]> {
        self.paths.as_deref()
    }

    fn tools(&self) -> Option<&[Box<str>]> {
        self.tools.as_deref()
    }

    fn limits_at(&self, _: &str) -> Limits {
        self.bounds.limits
    }

    fn hash_limit_key(&self, _: &str, hasher: &mut DefaultHasher) {
        self.hash.id().hash(hasher);
    }

    fn token(&self) -> Option<&TokenEntry> {
        Some(self)
    }

    fn standing_from(&self, address: Option<IpAddr>) -> Standing {
        Standing::by(&self.bounds, address)
    }
}

/// The holder of a valid credential.
#[derive(Clone)]
pub struct Caller {
    credential: Arc<dyn Credential>,
    /// Set if the credential came in a cookie.
    pub session: Option<Session>,
    /// At the service that the request is for.
    pub(super) role_here: Option<Role>,
    pub source: CredentialSource,
}

#[derive(Clone, Copy, PartialEq)]
pub enum CredentialSource {
    Header,
    Basic,
    Url,
    Cookie,
    /// A header that a proxy in front adds, as a rule for a cookie of its own.
    Proxy,
}

/// A caller, and the `Set-Cookie` that begins or renews their sign-in if one is due.
pub struct Authenticated {
    pub caller: Caller,
    pub cookie: Option<HeaderValue>,
}

/// What checking a request's credential came to.
pub type AuthnResult = Result<Authenticated, DenyReason>;

impl Deref for Caller {
    type Target = dyn Credential;

    fn deref(&self) -> &dyn Credential {
        &*self.credential
    }
}

impl Caller {
    pub fn new(credential: Arc<dyn Credential>, session: Option<Session>) -> Self {
        let source = if session.is_some() { CredentialSource::Cookie } else { CredentialSource::Header };
        Self { credential, session, role_here: None, source }
    }

    pub fn with_source(self, source: CredentialSource) -> Self {
        Self { source, ..self }
    }

    /// Leaves the rights that hold from `address`, and fails if none do.
    pub fn restrict_to_ip(&mut self, address: Option<IpAddr>) -> Result<(), DenyReason> {
        match self.standing_from(address) {
            Standing::Whole => {}
            Standing::Part(part) => self.credential = part,
            Standing::Nothing if address.is_none() => return Err(DenyReason::NoAddress),
            Standing::Nothing => return Err(DenyReason::OutsideNetworks),
        }
        Ok(())
    }

    /// Whether a browser sends it by itself, whichever page caused the request.
    pub fn is_ambient(&self) -> bool {
        matches!(self.source, CredentialSource::Cookie | CredentialSource::Basic | CredentialSource::Proxy)
    }

    pub fn role(&self) -> Role {
        self.role_here.unwrap_or_else(|| self.credential.role())
    }

    pub fn downcast_ref<C: Credential>(&self) -> Option<&C> {
        (&*self.credential as &dyn Any).downcast_ref()
    }

    /// For pages and logs, where a name that a provider made up says little.
    pub fn display_name(&self) -> &str {
        self.email().unwrap_or(self.name())
    }

    /// What the gate's own admin routes ask for.
    pub fn is_admin(&self) -> bool {
        self.role() == Role::Admin && self.paths().is_none() && !self.is_scoped() && self.tools().is_none()
    }

    /// The same caller on the terms of a later snapshot, unless that no longer knows them.
    pub fn revalidated(&self, snapshot: &Snapshot, now: u64) -> Option<Self> {
        let credential = self.revalidate(snapshot, self.session.as_ref(), now)?;
        let is_token = self.downcast_ref::<TokenEntry>().is_some();
        let secrets = if is_token { &snapshot.config.auth.session.secrets } else { snapshot.secrets() };
        let holds =
            self.session.is_none_or(|session| secrets.still_open(&session)) && !self.has_signed_out(snapshot);
        holds.then_some(Self::new(credential, self.session))
    }

    pub fn has_signed_out(&self, snapshot: &Snapshot) -> bool {
        self.session.is_some_and(|session| snapshot.state.is_signed_out(&session, || self.id()))
    }
}
