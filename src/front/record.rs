//! Each verdict's trace in the metrics and the audit log.

use crate::decision::{Client, Permit, Refusal, Refused, Target};
use crate::gate::{Decision, Gate};
use crate::reply::Problem;

#[inline]
pub fn allowed(gate: &Gate, permit: &Permit, client: &Client<'_>) {
    let question = permit.question();
    // Health probes and stylesheets would drown the figures.
    if permit.is_public() && matches!(question.target, Target::Own { .. }) {
        return;
    }
    gate.metrics().count_decision(if permit.is_public() { Decision::Public } else { Decision::Allowed });
    let only_reads = question.calls.as_ref().is_some_and(|calls| calls.list.is_empty());
    if question.target == Target::Service && question.is_write() && !only_reads && permit.caller().is_some() {
        gate.audit().write(permit, client.address());
    }
}

pub fn refusal(gate: &Gate, refused: &Refused, client: &Client<'_>) {
    let status = Problem::from(refused.reason).status.as_u16();
    gate.metrics().count_decision(match (refused.reason, status) {
        (Refusal::Other(grounds), _) if !grounds.knows_the_caller => Decision::Unauthorized,
        (_, 400) => Decision::Invalid,
        (_, 403) => Decision::Forbidden,
        (_, 429) => Decision::Limited,
        _ => Decision::Unauthorized,
    });
    if refused.question.target == Target::Service {
        gate.ledger().count(refused.caller.as_ref(), refused.question.service(client.config), status);
    }
    gate.audit().refused(refused, client);
}
