//! The one decision. The proxy, forward auth, the layer and `explain` all come here.

use http::{HeaderValue, Method};

use super::carriers::IN_URL;
use super::identify::identify;
use super::{Caller, Client, Identified, Presented, Question, Refusal, Snapshot, Target};
use crate::config::Service;
use crate::features;
use crate::features::calls::Calls;
use crate::policy::{Action, BadPath, Need, PathPrefix, Readings, Role, Ruling, is_under};

/// Proof that a request may pass. Only [`decide`] makes one.
#[derive(Clone)]
#[must_use]
pub struct Permit {
    question: Question,
    caller: Option<Caller>,
    is_public: bool,
    renewal: Option<HeaderValue>,
}

/// How long what a permit allows may go on.
#[derive(Clone, Copy, PartialEq)]
pub enum Span {
    /// It has an end.
    Call,
    /// The reply has no known length.
    OpenEnded,
}

pub struct Refused {
    pub reason: Refusal,
    pub ruling: Ruling,
    pub question: Question,
    /// For the log. Their credential may have expired.
    pub caller: Option<Caller>,
}

/// How a question stands for a caller who is already known.
struct Judgement {
    ruling: Ruling,
    /// Why the caller's credential is no good here. On a public path that only makes them anonymous.
    objection: Option<Refusal>,
}

/// Works out who is asking, and whether they may. Depends on nothing but its arguments.
#[expect(clippy::result_large_err, reason = "no larger than the permit")]
pub fn decide(
    snapshot: &Snapshot,
    mut question: Question,
    client: &Client<'_>,
    now: u64,
) -> Result<Permit, Refused> {
    question.service = match client.choose_service(&mut question) {
        Ok(service) => service,
        Err(reason) => return Err(Refused { reason, ruling: fixed(Need::Nothing), question, caller: None }),
    };
    // A proxy that is not trusted has only its own address to show.
    question.address =
        client.address().filter(|_| !question.is_forwarded || client.is_behind_trusted_proxy());
    let presented = identify(snapshot, &question, client, now);
    conclude(snapshot, question, presented, || client.is_cross_site())
}

/// The deciding rule, and what [`decide`] would say if `caller` had proved who they are.
#[cfg(feature = "cli")]
pub fn explain(
    snapshot: &Snapshot,
    question: &mut Question,
    (client, caller): (&Client<'_>, Option<Caller>),
    now: u64,
) -> (Option<Ruling>, Option<Refusal>) {
    question.service = match client.choose_service(question) {
        Ok(service) => service,
        Err(reason) => return (None, Some(reason)),
    };
    question.address = client.address();
    let ruling = judge(snapshot, question, question.service(&snapshot.config), None)
        .ok()
        .map(|judgement| judgement.ruling);
    let caller = caller
        .ok_or(Refusal::NoCredential)
        .and_then(|caller| caller.refreshed(snapshot, now).ok_or(Refusal::WrongToken));
    let presented = caller.map(|caller| Identified { caller, cookie: None });
    (ruling, conclude(snapshot, question.clone(), presented, || false).err().map(|refused| refused.reason))
}

#[expect(clippy::result_large_err, reason = "no larger than the permit")]
fn conclude(
    snapshot: &Snapshot,
    question: Question,
    presented: Presented,
    is_cross_site: impl FnOnce() -> bool,
) -> Result<Permit, Refused> {
    let service = question.service(&snapshot.config);
    let (mut caller, renewal, unidentified) = match presented {
        Ok(Identified { mut caller, cookie }) => {
            let is_away = caller.narrow_to(question.address).err();
            (Some(caller), cookie, is_away)
        }
        Err(refusal) => (None, None, Some(refusal)),
    };
    let Judgement { ruling, objection } = match judge(snapshot, &question, service, caller.as_ref()) {
        Ok(judgement) => judgement,
        Err(bad_path) => {
            return Err(Refused { reason: bad_path.into(), ruling: fixed(Need::Nothing), question, caller });
        }
    };
    if let Some(caller) = caller.as_mut().filter(|_| question.target == Target::Service) {
        caller.role_here = caller.role_at(&service.name);
    }
    let is_public = ruling.need == Need::Nothing;
    // Signing in and out need no cookie, yet another site must not do them on the user's behalf.
    let is_own_and_public =
        is_public && matches!(question.target, Target::Own { is_for_any_site: false, .. });
    let is_forged = (caller.as_ref().is_some_and(Caller::is_ambient) || is_own_and_public)
        && question.is_write()
        && is_cross_site();

    match is_forged.then_some(Refusal::CrossSite).or(unidentified).or(objection) {
        None => Ok(Permit { question, caller, is_public, renewal }),
        Some(_) if (is_public || snapshot.open) && !(is_forged && is_own_and_public) => {
            Ok(Permit { question, caller: None, is_public, renewal: None })
        }
        Some(reason) => {
            let reason = features::credentials::better_reason(snapshot, reason).unwrap_or(reason);
            if let Refusal::Expired(id) | Refusal::NotForUrls(id) = reason {
                caller = snapshot.token_by_id(id).map(|entry| Caller::new(entry.clone(), None));
            }
            Err(Refused { reason, ruling, question, caller })
        }
    }
}

fn fixed(need: Need) -> Ruling {
    Ruling { need, rule: None }
}

/// The first, unless the second needs more.
fn stricter(first: Ruling, second: Ruling) -> Ruling {
    std::cmp::max_by_key(second, first, |ruling| (ruling.need, ruling.is_for_admins_by_rule()))
}

/// `service` gives the rules. It is the question's, or what a reload has made of that.
fn judge(
    snapshot: &Snapshot,
    question: &Question,
    service: &Service,
    caller: Option<&Caller>,
) -> Result<Judgement, BadPath> {
    let readings = Readings::of(&question.path)?;
    // A proxy that takes the token out by replacing text would change the path too.
    let has_parameter = |reading: &[u8]| reading.windows(IN_URL.len()).any(|part| part == IN_URL.as_bytes());
    if question.url_token.is_some() && readings.iter().any(has_parameter) {
        return Err(BadPath::TokenInPath);
    }
    let (auth, stripped) = (&snapshot.config.auth, question.service(&snapshot.config).stripped().as_bytes());
    let rule_on = |action: &Action, path: &[u8], as_sent: &Readings<'_>| match stripped {
        b"" => Ok(service.rules.rule_on(action, as_sent)),
        _ => Readings::below(stripped, path).map(|as_received| service.rules.rule_on(action, &as_received)),
    };

    let mut ruling = match question.target {
        Target::Service if question.is_preflight && auth.allow_preflight => fixed(Need::Nothing),
        Target::Service => match question.at_tools(service, stripped.len())? {
            None => rule_on(&question.action, &question.path, &readings)?,
            Some((tools, is_surely)) => {
                let action = Action {
                    is_judged_by_body: is_surely && question.calls.is_some(),
                    ..question.action.clone()
                };
                let by_tools = fixed(Need::Role(tools.role_for(question.calls.as_deref())));
                stricter(rule_on(&action, &question.path, &readings)?, by_tools)
            }
        },
        Target::Own { need, .. } => fixed(need),
        Target::Unstated => fixed(Need::ADMIN),
    };
    let mut elsewhere: Vec<Readings<'_>> = Vec::new();
    for reach in question.elsewhere.iter().filter(|_| question.target == Target::Service) {
        // A proxy in front that takes the sub-path off the request's own path leaves it in a header's.
        let base = snapshot.config.server.base_path().as_bytes();
        let as_sent = Readings::of(&reach.path).map_err(|_| BadPath::InHeader)?;
        let there = as_sent.clone().and_without(base);
        let mut there_ruling = rule_on(&reach.action, &reach.path, &there)?;
        if !stripped.is_empty() && question.is_forwarded {
            // Another proxy strips the request's own path, and leaves this one as it is.
            there_ruling = stricter(there_ruling, service.rules.rule_on(&reach.action, &there));
        }
        if let Some(tools) = &service.tools
            && (tools.could_be_at(&there) || tools.could_be_at(&Readings::below(stripped, &reach.path)?))
        {
            there_ruling = stricter(there_ruling, fixed(Need::Role(tools.role_for(None))));
        }
        ruling = stricter(ruling, there_ruling);
        elsewhere.push(if is_under(&question.path, base) { as_sent } else { there });
    }
    let Some(caller) = caller else {
        return Ok(Judgement { ruling, objection: Some(Refusal::NoCredential) });
    };

    let stays_within = |prefixes: &[PathPrefix]| {
        readings.are_within(prefixes) && elsewhere.iter().all(|there| there.are_within(prefixes))
    };
    let is_within_paths = caller.paths().is_none_or(|paths| match (question.target, ruling.need) {
        (Target::Own { .. }, Need::Nothing) => true,
        (Target::Own { .. } | Target::Unstated, Need::ADMIN) => false,
        _ => stays_within(paths),
    });
    let is_for_this_resource =
        caller.audience().is_none_or(|audience| question.target == Target::Service && stays_within(audience));
    let is_within_tools = caller.tools().is_none_or(|allowed| match (question.target, &question.calls) {
        (Target::Service, Some(calls)) => calls.are_among(allowed),
        (Target::Service, None) => !question.is_write(),
        _ => ruling.need != Need::ADMIN,
    });
    let role = match (question.target, ruling.need) {
        // What a person lets an app do as admin is to call tools.
        (Target::Service, _) if ruling.is_for_admins_by_rule() && caller.audience().is_some() => {
            caller.role_at(&service.name).min(Some(Role::Write))
        }
        (Target::Service, _) => caller.role_at(&service.name),
        (Target::Own { spans_services: true, .. }, _) | (_, Need::ADMIN) if caller.is_scoped() => None,
        _ => Some(caller.role()),
    };
    let objection = match (role, ruling.need) {
        (None, _) => Some(Refusal::OutsideServices),
        _ if !is_for_this_resource => Some(Refusal::OtherResource),
        _ if !is_within_paths => Some(Refusal::OutsidePaths),
        _ if !is_within_tools => Some(Refusal::OutsideTools),
        (Some(role), Need::Role(needed)) if role < needed => Some(Refusal::RoleTooLow(needed)),
        _ => None,
    };
    Ok(Judgement { ruling, objection })
}

impl Permit {
    pub fn question(&self) -> &Question {
        &self.question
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
    pub fn withdraw(self, reason: Refusal) -> Refused {
        Refused { reason, ruling: fixed(Need::Nothing), question: self.question, caller: self.caller }
    }

    /// Whether the same caller could now post `calls` to the same place.
    pub fn would_allow(&self, snapshot: &Snapshot, calls: Calls, now: u64) -> bool {
        let action = Action { method: Method::POST, ..Action::default() };
        let question = Question { action, calls: Some(Box::new(calls)), ..self.question.clone() };
        Self { question, caller: self.caller.clone(), is_public: false, renewal: None }
            .recheck(snapshot, Span::Call, now)
            .is_ok()
    }

    /// Asks the same question of a later snapshot.
    ///
    /// The service was told who the caller is, so losing the credential ends a stream on a public path too.
    pub fn recheck(&self, snapshot: &Snapshot, span: Span, now: u64) -> Result<(), Refusal> {
        // A call outlives its access token, or the client would repeat it. A subscription can be made anew.
        let action = &self.question.action;
        let subscribes =
            || !action.is_write() || self.question.calls.as_ref().is_some_and(|calls| calls.subscribes);
        let is_subscription = action.websocket || (span == Span::OpenEnded && subscribes());
        let stream = (!action.websocket).then_some(&self.question.path[..]);
        if is_subscription && self.caller.as_ref().is_some_and(|caller| caller.has_run_out(stream, now)) {
            return Err(Refusal::WrongToken);
        }
        let refreshed =
            self.caller.as_ref().map(|caller| caller.refreshed(snapshot, now).ok_or(Refusal::WrongToken));
        let mut caller = refreshed.transpose()?;
        caller.as_mut().map_or(Ok(()), |caller| caller.narrow_to(self.question.address))?;
        let service = snapshot.config.services.get(&self.question.service(&snapshot.config).name);
        let service = service.ok_or(Refusal::OutsideServices)?;
        let Judgement { ruling, objection } = judge(snapshot, &self.question, service, caller.as_ref())?;
        let passes_anonymously = caller.is_none() && (ruling.need == Need::Nothing || snapshot.open);
        objection.filter(|_| !passes_anonymously).map_or(Ok(()), Err)
    }
}
