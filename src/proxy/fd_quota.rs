//! One address's share of the descriptors, which it may not take all of.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use crate::policy::ip_bucket;

/// Each of the address's connections holds a clone, as does each of its requests that is with an upstream.
#[derive(Clone, Default)]
pub struct IpFdQuota(Arc<()>);

#[derive(Default)]
pub struct IpFdQuotas {
    by_address: HashMap<(bool, u64), IpFdQuota>,
    after_last_sweep: usize,
}

impl IpFdQuota {
    /// Alone, an address gets three quarters for its connections.
    pub fn may_connect(&self, free: usize) -> bool {
        Arc::strong_count(&self.0) <= 3 * free
    }

    /// And half of the rest for their requests.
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
