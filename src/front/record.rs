//! Each verdict's trace in the metrics and the audit log.

use crate::decision::{Client, Permit, Question, Refusal, Refused, Snapshot, Target, decide};
use crate::gate::{Decision, Gate};
use crate::time;

#[expect(clippy::result_large_err, reason = "no larger than the permit")]
#[inline]
pub fn decide_and_record(
    gate: &Gate,
    snapshot: &Snapshot,
    question: Question,
    client: &Client<'_>,
) -> Result<Permit, Refused> {
    let verdict = decide(snapshot, question, client, time::now());
    match &verdict {
        // Health probes and stylesheets would drown the figures.
        Ok(permit) if permit.is_public() && matches!(permit.question().target, Target::Own { .. }) => {}
        Ok(permit) => {
            gate.metrics().count_decision(if permit.is_public() {
                Decision::Public
            } else {
                Decision::Allowed
            });
            let question = permit.question();
            let only_reads = question.calls.as_ref().is_some_and(|calls| calls.list.is_empty());
            if question.target == Target::Service
                && question.is_write()
                && !only_reads
                && permit.caller().is_some()
            {
                gate.audit().write(permit, client.address());
            }
        }
        Err(refused) => refusal(gate, refused, client),
    }
    verdict
}

pub fn refusal(gate: &Gate, refused: &Refused, client: &Client<'_>) {
    gate.metrics().count_decision(match refused.reason {
        Refusal::BadPath(_) | Refusal::BadHost => Decision::Invalid,
        Refusal::Other(grounds) if grounds.knows_the_caller => Decision::Forbidden,
        Refusal::RoleTooLow(_)
        | Refusal::OutsidePaths
        | Refusal::OutsideServices
        | Refusal::OutsideTools
        | Refusal::CrossSite => Decision::Forbidden,
        _ => Decision::Unauthorized,
    });
    gate.audit().refused(refused, client);
}
