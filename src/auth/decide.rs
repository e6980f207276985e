//! The one decision. The proxy, forward auth, the layer and `explain` all come here.

use http::{HeaderValue, Method};

use super::authenticate::authenticate;
use super::extract::IN_URL;
use super::{AccessRequest, Authenticated, AuthnResult, Caller, ClientInfo, DenyReason, Snapshot, Target};
use crate::config::Service;
use crate::extensions;
use crate::extensions::calls::Calls;
use crate::policy::{Action, BadPath, PathPrefix, PathVariants, Requirement, Role, RuleMatch, is_under};

/// Proof that a request may pass. Only [`decide`] makes one.
#[derive(Clone)]
#[must_use]
pub struct Permit {
    request: AccessRequest,
    caller: Option<Caller>,
    is_public: bool,
    renewal: Option<HeaderValue>,
}

/// How long what a permit allows may go on.
#[derive(Clone, Copy, PartialEq)]
pub enum TransferKind {
    /// It has an end.
    Bounded,
    /// The reply has no known length.
    Streaming,
}

pub struct Denied {
    pub reason: DenyReason,
    pub rule_match: RuleMatch,
    pub request: AccessRequest,
    /// For the log. Their credential may have expired.
    pub caller: Option<Caller>,
}

/// How a question stands for a caller who is already known.
struct Evaluation {
    rule_match: RuleMatch,
    /// Why the caller's credential is no good here. On a public path that only makes them anonymous.
    denial: Option<DenyReason>,
}

/// Works out who is asking, and whether they may. Depends on nothing but its arguments.
#[expect(clippy::result_large_err, reason = "no larger than the permit")]
pub fn decide(
    snapshot: &Snapshot,
    mut request: AccessRequest,
    client: &ClientInfo<'_>,
    now: u64,
) -> Result<Permit, Denied> {
    request.service = match client.route_request(&mut request) {
        Ok(service) => service,
        Err(reason) => {
            return Err(Denied { reason, rule_match: fixed(Requirement::Public), request, caller: None });
        }
    };
    // A proxy that is not trusted has only its own address to show.
    request.address = client.address().filter(|_| !request.is_forwarded || client.is_behind_trusted_proxy());
    let presented = authenticate(snapshot, &request, client, now);
    authorize(snapshot, request, presented, || client.is_cross_site())
}

/// The deciding rule, and what [`decide`] would say if `caller` had proved who they are.
#[cfg(feature = "cli")]
pub fn explain(
    snapshot: &Snapshot,
    request: &mut AccessRequest,
    (client, caller): (&ClientInfo<'_>, Option<Caller>),
    now: u64,
) -> (Option<RuleMatch>, Option<DenyReason>) {
    request.service = match client.route_request(request) {
        Ok(service) => service,
        Err(reason) => return (None, Some(reason)),
    };
    request.address = client.address();
    let rule_match = evaluate(snapshot, request, request.service(&snapshot.config), None)
        .ok()
        .map(|judgement| judgement.rule_match);
    let caller = caller
        .ok_or(DenyReason::NoCredential)
        .and_then(|caller| caller.revalidated(snapshot, now).ok_or(DenyReason::InvalidToken));
    let presented = caller.map(|caller| Authenticated { caller, cookie: None });
    (rule_match, authorize(snapshot, request.clone(), presented, || false).err().map(|denied| denied.reason))
}

#[expect(clippy::result_large_err, reason = "no larger than the permit")]
fn authorize(
    snapshot: &Snapshot,
    request: AccessRequest,
    presented: AuthnResult,
    is_cross_site: impl FnOnce() -> bool,
) -> Result<Permit, Denied> {
    let service = request.service(&snapshot.config);
    let (mut caller, renewal, unidentified) = match presented {
        Ok(Authenticated { mut caller, cookie }) => {
            let is_away = caller.restrict_to_ip(request.address).err();
            (Some(caller), cookie, is_away)
        }
        Err(reason) => (None, None, Some(reason)),
    };
    let Evaluation { rule_match, denial } = match evaluate(snapshot, &request, service, caller.as_ref()) {
        Ok(judgement) => judgement,
        Err(bad_path) => {
            return Err(Denied {
                reason: bad_path.into(),
                rule_match: fixed(Requirement::Public),
                request,
                caller,
            });
        }
    };
    if let Some(caller) = caller.as_mut().filter(|_| request.target == Target::Service) {
        caller.role_here = caller.role_at(&service.name);
    }
    let is_public = rule_match.requirement == Requirement::Public;
    // Signing in and out need no cookie, yet another site must not do them on the user's behalf.
    let is_own_and_public =
        is_public && matches!(request.target, Target::Builtin { allows_cross_origin: false, .. });
    let is_csrf = (caller.as_ref().is_some_and(Caller::is_ambient) || is_own_and_public)
        && request.is_write()
        && is_cross_site();

    match is_csrf.then_some(DenyReason::CrossSite).or(unidentified).or(denial) {
        None => Ok(Permit { request, caller, is_public, renewal }),
        Some(_) if (is_public || snapshot.open) && !(is_csrf && is_own_and_public) => {
            Ok(Permit { request, caller: None, is_public, renewal: None })
        }
        Some(reason) => {
            let reason = extensions::credentials::map_denial(snapshot, reason).unwrap_or(reason);
            if let DenyReason::Expired(id) | DenyReason::NotForUrls(id) = reason {
                caller = snapshot.token_by_id(id).map(|entry| Caller::new(entry.clone(), None));
            }
            Err(Denied { reason, rule_match, request, caller })
        }
    }
}

fn fixed(requirement: Requirement) -> RuleMatch {
    RuleMatch { requirement, rule: None }
}

/// The first, unless the second needs more.
fn stricter(first: RuleMatch, second: RuleMatch) -> RuleMatch {
    std::cmp::max_by_key(second, first, |rule_match| (rule_match.requirement, rule_match.is_admin_rule()))
}

/// `service` gives the rules. It is the question's, or what a reload has made of that.
fn evaluate(
    snapshot: &Snapshot,
    request: &AccessRequest,
    service: &Service,
    caller: Option<&Caller>,
) -> Result<Evaluation, BadPath> {
    let variants = PathVariants::of(&request.path)?;
    // A proxy that takes the token out by replacing text would change the path too.
    let has_parameter = |variant: &[u8]| variant.windows(IN_URL.len()).any(|part| part == IN_URL.as_bytes());
    if request.url_token.is_some() && variants.iter().any(has_parameter) {
        return Err(BadPath::TokenInPath);
    }
    let (auth, stripped) = (&snapshot.config.auth, request.service(&snapshot.config).stripped().as_bytes());
    let match_rule = |action: &Action, path: &[u8], as_sent: &PathVariants<'_>| match stripped {
        b"" => Ok(service.rules.match_rule(action, as_sent)),
        _ => PathVariants::below(stripped, path)
            .map(|as_received| service.rules.match_rule(action, &as_received)),
    };

    let mut rule_match = match request.target {
        Target::Service if request.is_preflight && auth.allow_preflight => fixed(Requirement::Public),
        Target::Service => match request.at_tools(service, stripped.len())? {
            None => match_rule(&request.action, &request.path, &variants)?,
            Some((tools, is_surely)) => {
                let action = Action {
                    is_authorized_by_body: is_surely && request.calls.is_some(),
                    ..request.action.clone()
                };
                let by_tools = fixed(Requirement::Role(tools.role_for(request.calls.as_deref())));
                stricter(match_rule(&action, &request.path, &variants)?, by_tools)
            }
        },
        Target::Builtin { requirement, .. } => fixed(requirement),
        Target::Unknown => fixed(Requirement::ADMIN),
    };
    let mut secondary_targets: Vec<PathVariants<'_>> = Vec::new();
    for secondary in request.secondary_targets.iter().filter(|_| request.target == Target::Service) {
        // A proxy in front that takes the sub-path off the request's own path leaves it in a header's.
        let base = snapshot.config.server.base_path().as_bytes();
        let as_sent = PathVariants::of(&secondary.path).map_err(|_| BadPath::InHeader)?;
        let there = as_sent.clone().and_without(base);
        let mut there_ruling = match_rule(&secondary.action, &secondary.path, &there)?;
        if !stripped.is_empty() && request.is_forwarded {
            // Another proxy strips the request's own path, and leaves this one as it is.
            there_ruling = stricter(there_ruling, service.rules.match_rule(&secondary.action, &there));
        }
        if let Some(tools) = &service.tools
            && (tools.may_match(&there) || tools.may_match(&PathVariants::below(stripped, &secondary.path)?))
        {
            there_ruling = stricter(there_ruling, fixed(Requirement::Role(tools.role_for(None))));
        }
        rule_match = stricter(rule_match, there_ruling);
        secondary_targets.push(if is_under(&request.path, base) { as_sent } else { there });
    }
    let Some(caller) = caller else {
        return Ok(Evaluation { rule_match, denial: Some(DenyReason::NoCredential) });
    };

    let stays_within = |prefixes: &[PathPrefix]| {
        variants.are_within(prefixes) && secondary_targets.iter().all(|there| there.are_within(prefixes))
    };
    let is_within_paths = caller.paths().is_none_or(|paths| match (request.target, rule_match.requirement) {
        (Target::Builtin { .. }, Requirement::Public) => true,
        (Target::Builtin { .. } | Target::Unknown, Requirement::ADMIN) => false,
        _ => stays_within(paths),
    });
    let is_for_this_resource =
        caller.audience().is_none_or(|audience| request.target == Target::Service && stays_within(audience));
    let is_within_tools = caller.tools().is_none_or(|allowed| match (request.target, &request.calls) {
        (Target::Service, Some(calls)) => calls.are_among(allowed),
        (Target::Service, None) => !request.is_write(),
        _ => rule_match.requirement != Requirement::ADMIN,
    });
    let role = match (request.target, rule_match.requirement) {
        // What a person lets an app do as admin is to call tools.
        (Target::Service, _) if rule_match.is_admin_rule() && caller.audience().is_some() => {
            caller.role_at(&service.name).min(Some(Role::Write))
        }
        (Target::Service, _) => caller.role_at(&service.name),
        (Target::Builtin { requires_global_scope: true, .. }, _) | (_, Requirement::ADMIN)
            if caller.is_scoped() =>
        {
            None
        }
        _ => Some(caller.role()),
    };
    let denial = match (role, rule_match.requirement) {
        (None, _) => Some(DenyReason::OutsideServices),
        _ if !is_for_this_resource => Some(DenyReason::WrongAudience),
        _ if !is_within_paths => Some(DenyReason::OutsidePaths),
        _ if !is_within_tools => Some(DenyReason::OutsideTools),
        (Some(role), Requirement::Role(needed)) if role < needed => Some(DenyReason::RoleTooLow(needed)),
        _ => None,
    };
    Ok(Evaluation { rule_match, denial })
}

impl Permit {
    pub fn request(&self) -> &AccessRequest {
        &self.request
    }

    /// `None` on a public path or in open mode.
    pub fn caller(&self) -> Option<&Caller> {
        self.caller.as_ref()
    }

    /// Whether the path needs no credential in any mode.
    pub fn is_public(&self) -> bool {
        self.is_public
    }

    /// A `Set-Cookie` that the reply should carry, to keep the sign-in alive.
    pub fn take_renewal(&mut self) -> Option<HeaderValue> {
        self.renewal.take()
    }

    /// For a request that is stopped after all.
    pub fn deny(self, reason: DenyReason) -> Denied {
        Denied { reason, rule_match: fixed(Requirement::Public), request: self.request, caller: self.caller }
    }

    /// Whether the same caller could now post `calls` to the same place.
    pub fn would_allow(&self, snapshot: &Snapshot, calls: Calls, now: u64) -> bool {
        let action = Action { method: Method::POST, ..Action::default() };
        let request = AccessRequest { action, calls: Some(Box::new(calls)), ..self.request.clone() };
        Self { request, caller: self.caller.clone(), is_public: false, renewal: None }
            .recheck(snapshot, TransferKind::Bounded, now)
            .is_ok()
    }

    /// Asks the same question of a later snapshot.
    ///
    /// The service was told who the caller is, so losing the credential ends a stream on a public path too.
    pub fn recheck(&self, snapshot: &Snapshot, span: TransferKind, now: u64) -> Result<(), DenyReason> {
        // A call outlives its access token, or the client would repeat it. A subscription can be made anew.
        let action = &self.request.action;
        let subscribes =
            || !action.is_write() || self.request.calls.as_ref().is_some_and(|calls| calls.subscribes);
        let is_subscription = action.websocket || (span == TransferKind::Streaming && subscribes());
        let stream = (!action.websocket).then_some(&self.request.path[..]);
        if is_subscription
            && self.caller.as_ref().is_some_and(|caller| caller.is_expired_for_stream(stream, now))
        {
            return Err(DenyReason::InvalidToken);
        }
        let revalidated = self
            .caller
            .as_ref()
            .map(|caller| caller.revalidated(snapshot, now).ok_or(DenyReason::InvalidToken));
        let mut caller = revalidated.transpose()?;
        caller.as_mut().map_or(Ok(()), |caller| caller.restrict_to_ip(self.request.address))?;
        let service = snapshot.config.services.get(&self.request.service(&snapshot.config).name);
        let service = service.ok_or(DenyReason::OutsideServices)?;
        let Evaluation { rule_match, denial } = evaluate(snapshot, &self.request, service, caller.as_ref())?;
        let passes_anonymously =
            caller.is_none() && (rule_match.requirement == Requirement::Public || snapshot.open);
        denial.filter(|_| !passes_anonymously).map_or(Ok(()), Err)
    }
}
