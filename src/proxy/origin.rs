//! `Origin`, which no longer matches `Host` once that is the upstream's.
//!
//! Apps compare it with `Host` or with `X-Forwarded-Host`, so no rewriting suits all. All take its absence for their own page.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

use super::TransferGuard;
use crate::auth::{ClientInfo, Peer, Permit, Snapshot};
use crate::message::{Headers, host_name};

/// Drops the gate's own, if the service is set so. True if that one goes on beside another `Host`.
#[inline]
pub fn apply_origin_policy(headers: &mut Headers, permit: &Permit, snapshot: &Snapshot, peer: Peer) -> bool {
    let client = ClientInfo { config: &snapshot.config, headers, peer };
    let upstream = &permit.request().service(&snapshot.config).upstream;
    if upstream.preserve_host || !client.is_same_origin() {
        return false;
    }
    if upstream.drops_own_origin && (permit.caller().is_some() || is_known_host(&client)) {
        headers.remove("origin");
    }
    !upstream.drops_own_origin
}

/// Anyone can point a name of theirs at the gate, and be its own origin there. No cookie is sent to such a name.
fn is_known_host(client: &ClientInfo<'_>) -> bool {
    let Some(host) = client.host().and_then(|host| host_name(host.as_bytes())) else { return false };
    host == "localhost"
        || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || client.is_on_public_url()
        || client.config.services.has_site(Default::default(), &host)
}

/// Once for each service and reload.
pub fn suggest_dropping(guard: &TransferGuard) {
    let (runtime, request) = (&guard.proxy.runtime, guard.permit.request());
    let snapshot = runtime.snapshot();
    let service = request.service(&snapshot.config);
    if !guard.resources.in_flight.service.has_origin_hint.swap(true, Relaxed) {
        runtime.audit().hint(&guard.permit, &format!(
            "the service refused a request from its own page, perhaps as Origin differs from the Host that it gets; if so, set {}.drop_own_origin to true",
            service.key()
        ));
    }
}
