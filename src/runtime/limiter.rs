//! Holds callers to their limits. The counts are kept apart from the snapshot, so a reload loses none.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, Hash, RandomState};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::gcra::Gcra;
use crate::auth::{Caller, Credential, DenyReason};
use crate::config::Service;
use crate::policy::{IdentityHasher, Limits, Permissions, ip_bucket};
use crate::util::lock;

const QUEUE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_QUEUED: usize = 128;
const SHARDS: usize = 64;
/// In a shard this full, addresses that it does not know share one account for each service.
const MAX_ANONYMOUS_BUCKETS: usize = 896;

type Shard = HashMap<LimitKey, Bucket, BuildHasherDefault<IdentityHasher>>;

pub struct Limiter {
    shards: Box<[Arc<Mutex<Shard>>]>,
    hasher: RandomState,
    epoch: Instant,
}

/// Keyed hashes of who is counted, and of the service if the limits are its.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LimitKey {
    pub owner: u64,
    pub service: Option<u64>,
}

/// The limits that a request comes under.
#[derive(Clone, Copy)]
pub struct LimitRequest {
    key: LimitKey,
    limits: Limits,
    is_anonymous: bool,
}

#[derive(Default)]
struct Bucket {
    /// Those of its latest request.
    limits: Limits,
    gcra: Gcra,
    slots: u32,
    queue: VecDeque<oneshot::Sender<SlotGuard>>,
}

/// A request's place under its limits. Dropping it frees its slot, if it has one.
pub struct SlotGuard {
    shard: Arc<Mutex<Shard>>,
    key: LimitKey,
    has_slot: bool,
}

pub enum Acquired {
    Admitted(SlotGuard),
    Queued(Waiter),
}

pub struct Waiter(oneshot::Receiver<SlotGuard>, Limits);

#[derive(Clone, Copy, Default)]
pub struct LimitStatus {
    pub limits: Limits,
    pub used: u64,
    pub slots: u32,
    pub waiting: usize,
}

impl Default for Limiter {
    fn default() -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Arc::default()).collect(),
            hasher: RandomState::new(),
            epoch: Instant::now(),
        }
    }
}

impl Limiter {
    /// The caller's own, or else the service's. `None` if neither has any.
    #[inline]
    pub fn claim(
        &self,
        caller: Option<&Caller>,
        service: &Service,
        address: Option<IpAddr>,
    ) -> Option<LimitRequest> {
        let own = caller.and_then(|caller| caller.limiting_entry(&service.name));
        let limits = own.map(|entry| entry.limits).or(service.limits.if_any())?;
        let owner = match caller {
            Some(caller) => self.owner_key(&**caller, own),
            None => self.hasher.hash_one(address.map(ip_bucket)),
        };
        let key = LimitKey { owner, service: own.is_none().then(|| self.service_key(service)) };
        Some(LimitRequest { key, limits, is_anonymous: caller.is_none() })
    }

    pub fn owner_key(&self, credential: &dyn Credential, limiting_entry: Option<&Permissions>) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        credential.hash_limit_key(limiting_entry, &mut hasher);
        std::hash::Hasher::finish(&hasher)
    }

    pub fn service_key(&self, service: &Service) -> u64 {
        self.hasher.hash_one(&service.name)
    }

    /// For a request that another proxy carries, whose end the gate never sees.
    pub fn charge(&self, claim: LimitRequest) -> Result<(), DenyReason> {
        let (mut shard, key, now) = self.find(claim);
        let bucket = shard.entry(key).or_default();
        bucket.check_rate(claim.limits, now).map(|()| bucket.gcra.charge(now))
    }

    /// The rate is charged only once the request has a slot, so waiting in vain costs nothing.
    pub fn acquire(&self, claim: LimitRequest) -> Result<Acquired, DenyReason> {
        let (mut shard, key, now) = self.find(claim);
        let bucket = shard.entry(key).or_default();
        bucket.check_rate(claim.limits, now)?;
        if let Some(max) = claim.limits.concurrent.filter(|max| bucket.slots >= max.get()) {
            bucket.queue.retain(|waiter| !waiter.is_closed());
            if bucket.queue.len() >= MAX_QUEUED {
                return Err(DenyReason::ConcurrencyLimited(max));
            }
            let (waiter, place) = oneshot::channel();
            bucket.queue.push_back(waiter);
            return Ok(Acquired::Queued(Waiter(place, claim.limits)));
        }
        let has_slot = claim.limits.concurrent.is_some();
        bucket.slots += u32::from(has_slot);
        bucket.gcra.charge(now);
        Ok(Acquired::Admitted(SlotGuard { shard: self.shard_of(key).clone(), key, has_slot }))
    }

    /// `recheck` says whether the request has kept its right while it waited.
    pub async fn wait(
        &self,
        Waiter(place, limits): Waiter,
        recheck: impl FnOnce() -> Result<(), DenyReason>,
    ) -> Result<SlotGuard, DenyReason> {
        let slot = tokio::time::timeout(QUEUE_TIMEOUT, place).await.ok().and_then(Result::ok);
        recheck()?;
        let slot = slot
            .ok_or(DenyReason::ConcurrencyLimited(limits.concurrent.unwrap_or(std::num::NonZeroU32::MIN)))?;
        let charged = lock(&slot.shard).get_mut(&slot.key).map_or(Ok(()), |bucket| {
            let now = self.now();
            bucket.check_rate(bucket.limits, now).map(|()| bucket.gcra.charge(now))
        });
        charged.map(|()| slot)
    }

    /// Forgets the accounts that are as new.
    pub fn sweep(&self) {
        for shard in &self.shards {
            let now = self.now();
            lock(shard).retain(|_, bucket| bucket.slots > 0 || bucket.gcra.used(now) > 0);
        }
    }

    pub fn statuses(&self) -> Vec<(LimitKey, LimitStatus)> {
        let mut statuses = Vec::new();
        for shard in &self.shards {
            let now = self.now();
            statuses.extend(lock(shard).iter().map(|(key, bucket)| (*key, bucket.read(now))));
        }
        statuses
    }

    /// The clock is read under the lock, so that no account sees it run backwards.
    fn find(&self, claim: LimitRequest) -> (MutexGuard<'_, Shard>, LimitKey, u64) {
        let shard = lock(self.shard_of(claim.key));
        if claim.is_anonymous && shard.len() >= MAX_ANONYMOUS_BUCKETS && !shard.contains_key(&claim.key) {
            drop(shard);
            return self.find(LimitRequest {
                key: LimitKey { owner: 0, ..claim.key },
                is_anonymous: false,
                ..claim
            });
        }
        (shard, claim.key, self.now())
    }

    /// By bits that the table within does not use.
    fn shard_of(&self, key: LimitKey) -> &Arc<Mutex<Shard>> {
        &self.shards[(key.mixed() >> 32) as usize % SHARDS]
    }

    fn now(&self) -> u64 {
        self.epoch.elapsed().as_nanos() as u64
    }
}

impl LimitKey {
    fn mixed(self) -> u64 {
        self.owner ^ self.service.unwrap_or(0)
    }
}

impl Hash for LimitKey {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.mixed());
    }
}

impl Bucket {
    fn check_rate(&mut self, limits: Limits, now: u64) -> Result<(), DenyReason> {
        self.limits = limits;
        self.gcra.set_rate(limits.rate, now);
        limits.rate.map_or(Ok(()), |rate| {
            self.gcra.check(now).map_err(|wait| DenyReason::RateLimited(rate, wait as u32))
        })
    }

    /// Who gets a slot that has come free. With nobody, it is given up.
    fn pass_on_slot(&mut self) -> Option<oneshot::Sender<SlotGuard>> {
        let has_room = self.limits.concurrent.is_none_or(|max| self.slots <= max.get());
        let next = has_room.then(|| self.queue.pop_front()).flatten();
        self.slots -= u32::from(next.is_none());
        next
    }

    fn read(&self, now: u64) -> LimitStatus {
        let waiting = self.queue.iter().filter(|waiter| !waiter.is_closed()).count();
        LimitStatus { limits: self.limits, used: self.gcra.used(now), slots: self.slots, waiting }
    }
}

impl SlotGuard {
    pub fn refund(&self) {
        lock(&self.shard).entry(self.key).and_modify(|bucket| bucket.gcra.refund());
    }
}

impl Drop for SlotGuard {
    fn drop(&mut self) {
        if !self.has_slot {
            return;
        }
        loop {
            // The lock is given up before sending, since a ticket that nobody takes is dropped in turn.
            let Some(next) = lock(&self.shard).get_mut(&self.key).and_then(Bucket::pass_on_slot) else {
                return;
            };
            match next.send(Self { shard: self.shard.clone(), key: self.key, has_slot: true }) {
                Ok(()) => return,
                Err(mut unwanted) => unwanted.has_slot = false,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Rate;

    #[test]
    fn addresses_beyond_the_table_share_an_account_and_take_nothing_from_a_credential() {
        let (limiter, limits) =
            (Limiter::default(), Limits { rate: Rate::parse("1/d").ok(), concurrent: None });
        let charge = |number: u32, is_anonymous| {
            let key = LimitKey { owner: limiter.hasher.hash_one(number), service: Some(1) };
            limiter.charge(LimitRequest { key, limits, is_anonymous }).is_ok()
        };
        let admitted = (0..200_000).filter(|&number| charge(number, true)).count();
        assert_eq!(limiter.statuses().len(), admitted);
        assert!((SHARDS * MAX_ANONYMOUS_BUCKETS..=SHARDS * MAX_ANONYMOUS_BUCKETS + 1).contains(&admitted));
        assert!(charge(200_000, false) && !charge(0, true));
    }
}
