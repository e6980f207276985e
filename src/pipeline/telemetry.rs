//! Each verdict's trace in the metrics and the audit log.

use crate::auth::{ClientInfo, Denied, DenyReason, Permit, Target};
use crate::response::ApiError;
use crate::runtime::{Decision, Runtime};

#[inline]
pub fn allowed(runtime: &Runtime, permit: &Permit, client: &ClientInfo<'_>) {
    let request = permit.request();
    // Health probes and stylesheets would drown the figures.
    if permit.is_public() && matches!(request.target, Target::Builtin { .. }) {
        return;
    }
    runtime.metrics().count_decision(if permit.is_public() { Decision::Public } else { Decision::Allowed });
    let only_reads = request.calls.as_ref().is_some_and(|calls| calls.list.is_empty());
    if request.target == Target::Service && request.is_write() && !only_reads && permit.caller().is_some() {
        runtime.audit().write(permit, client.address());
    }
}

pub fn reason(runtime: &Runtime, denied: &Denied, client: &ClientInfo<'_>) {
    let status = ApiError::from(denied.reason).status.as_u16();
    runtime.metrics().count_decision(match (denied.reason, status) {
        (DenyReason::Other(grounds), _) if !grounds.is_authenticated => Decision::Unauthorized,
        (_, 400) => Decision::Invalid,
        (_, 403) => Decision::Forbidden,
        (_, 429) => Decision::Limited,
        _ => Decision::Unauthorized,
    });
    if denied.request.target == Target::Service {
        runtime.usage().count(denied.caller.as_ref(), denied.request.service(client.config), status);
    }
    runtime.audit().denied(denied, client);
}
