//! Per-IP quotas of file descriptors, so that one client cannot exhaust them.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use crate::policy::ip_bucket;

/// Counts one address's descriptors: each of its connections and each of its upstream requests holds a clone.
#[derive(Clone, Default)]
pub struct IpFdQuota(Arc<()>);

/// The quota of each client address.
#[derive(Default)]
pub struct IpFdQuotas {
    by_address: HashMap<(bool, u64), IpFdQuota>,
    after_last_sweep: usize,
}

impl IpFdQuota {
    /// A single address may use up to three quarters of the descriptors for its connections.
    pub fn may_connect(&self, free: usize) -> bool {
        Arc::strong_count(&self.0) <= 3 * free
    }

    /// It may use half of the remaining quarter for upstream connections.
    pub fn may_reach_upstream(&self, free: usize) -> bool {
        Arc::strong_count(&self.0) <= 7 * free
    }
}

impl IpFdQuotas {
    pub fn of(&mut self, address: IpAddr) -> IpFdQuota {
        if self.by_address.len() > 2 * self.after_last_sweep + 64 {
            self.by_address.retain(|_, fd_quota| Arc::strong_count(&fd_quota.0) > 1);
            self.after_last_sweep = self.by_address.len();
        }
        self.by_address.entry(ip_bucket(address)).or_default().clone()
    }
}
