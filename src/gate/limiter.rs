//! Holds callers to their limits. The counts are kept apart from the snapshot, so a reload loses none.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, Hash, RandomState};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::meter::Meter;
use crate::config::Service;
use crate::decision::{Caller, Credential, Refusal};
use crate::lock::lock;
use crate::policy::{AsItIs, Limits, subscriber};

const LONGEST_WAIT: Duration = Duration::from_secs(5);
const MOST_WAITING: usize = 128;
const SHARDS: usize = 64;
/// In a shard this full, addresses that it does not know share one account for each service.
const MOST_FOR_ADDRESSES: usize = 896;

type Shard = HashMap<Key, Account, BuildHasherDefault<AsItIs>>;

pub struct Limiter {
    shards: Box<[Arc<Mutex<Shard>>]>,
    hasher: RandomState,
    epoch: Instant,
}

/// Keyed hashes of who is counted, and of the service if the limits are its.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key {
    pub owner: u64,
    pub service: Option<u64>,
}

/// The limits that a request comes under.
#[derive(Clone, Copy)]
pub struct Claim {
    key: Key,
    limits: Limits,
    is_anonymous: bool,
}

#[derive(Default)]
struct Account {
    /// Those of its latest request.
    limits: Limits,
    meter: Meter,
    slots: u32,
    queue: VecDeque<oneshot::Sender<Ticket>>,
}

/// A request's place under its limits. Dropping it frees its slot, if it has one.
pub struct Ticket {
    shard: Arc<Mutex<Shard>>,
    key: Key,
    has_slot: bool,
}

pub enum Entry {
    Admitted(Ticket),
    Queued(Place),
}

pub struct Place(oneshot::Receiver<Ticket>, Limits);

#[derive(Clone, Copy, Default)]
pub struct Reading {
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
    ) -> Option<Claim> {
        let own = caller.and_then(|caller| caller.limits_at(&service.name).if_any());
        let limits = own.or(service.limits.if_any())?;
        let owner = match caller {
            Some(caller) => self.owner_key(&**caller, &service.name),
            None => self.hasher.hash_one(address.map(subscriber)),
        };
        let key = Key { owner, service: own.is_none().then(|| self.service_key(service)) };
        Some(Claim { key, limits, is_anonymous: caller.is_none() })
    }

    pub fn owner_key(&self, credential: &dyn Credential, service: &str) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        credential.hash_owner(service, &mut hasher);
        std::hash::Hasher::finish(&hasher)
    }

    pub fn service_key(&self, service: &Service) -> u64 {
        self.hasher.hash_one(&service.name)
    }

    /// For a request that another proxy carries, whose end the gate never sees.
    pub fn charge(&self, claim: Claim) -> Result<(), Refusal> {
        let (mut shard, key, now) = self.find(claim);
        let account = shard.entry(key).or_default();
        account.check_rate(claim.limits, now).map(|()| account.meter.charge(now))
    }

    /// The rate is charged only once the request has a slot, so waiting in vain costs nothing.
    pub fn enter(&self, claim: Claim) -> Result<Entry, Refusal> {
        let (mut shard, key, now) = self.find(claim);
        let account = shard.entry(key).or_default();
        account.check_rate(claim.limits, now)?;
        if let Some(most) = claim.limits.concurrent.filter(|most| account.slots >= most.get()) {
            account.queue.retain(|waiter| !waiter.is_closed());
            if account.queue.len() >= MOST_WAITING {
                return Err(Refusal::Crowded(most));
            }
            let (waiter, place) = oneshot::channel();
            account.queue.push_back(waiter);
            return Ok(Entry::Queued(Place(place, claim.limits)));
        }
        let has_slot = claim.limits.concurrent.is_some();
        account.slots += u32::from(has_slot);
        account.meter.charge(now);
        Ok(Entry::Admitted(Ticket { shard: self.shard_of(key).clone(), key, has_slot }))
    }

    /// `recheck` says whether the request has kept its right while it waited.
    pub async fn wait(
        &self,
        Place(place, limits): Place,
        recheck: impl FnOnce() -> Result<(), Refusal>,
    ) -> Result<Ticket, Refusal> {
        let ticket = tokio::time::timeout(LONGEST_WAIT, place).await.ok().and_then(Result::ok);
        recheck()?;
        let ticket =
            ticket.ok_or(Refusal::Crowded(limits.concurrent.unwrap_or(std::num::NonZeroU32::MIN)))?;
        let charged = lock(&ticket.shard).get_mut(&ticket.key).map_or(Ok(()), |account| {
            let now = self.now();
            account.check_rate(account.limits, now).map(|()| account.meter.charge(now))
        });
        charged.map(|()| ticket)
    }

    /// Forgets the accounts that are as new.
    pub fn sweep(&self) {
        for shard in &self.shards {
            let now = self.now();
            lock(shard).retain(|_, account| account.slots > 0 || account.meter.used(now) > 0);
        }
    }

    pub fn readings(&self) -> Vec<(Key, Reading)> {
        let mut readings = Vec::new();
        for shard in &self.shards {
            let now = self.now();
            readings.extend(lock(shard).iter().map(|(key, account)| (*key, account.read(now))));
        }
        readings
    }

    /// The clock is read under the lock, so that no account sees it run backwards.
    fn find(&self, claim: Claim) -> (MutexGuard<'_, Shard>, Key, u64) {
        let shard = lock(self.shard_of(claim.key));
        if claim.is_anonymous && shard.len() >= MOST_FOR_ADDRESSES && !shard.contains_key(&claim.key) {
            drop(shard);
            return self.find(Claim { key: Key { owner: 0, ..claim.key }, is_anonymous: false, ..claim });
        }
        (shard, claim.key, self.now())
    }

    /// By bits that the table within does not use.
    fn shard_of(&self, key: Key) -> &Arc<Mutex<Shard>> {
        &self.shards[(key.mixed() >> 32) as usize % SHARDS]
    }

    fn now(&self) -> u64 {
        self.epoch.elapsed().as_nanos() as u64
    }
}

impl Key {
    fn mixed(self) -> u64 {
        self.owner ^ self.service.unwrap_or(0)
    }
}

impl Hash for Key {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.mixed());
    }
}

impl Account {
    fn check_rate(&mut self, limits: Limits, now: u64) -> Result<(), Refusal> {
        self.limits = limits;
        self.meter.set_rate(limits.rate, now);
        limits
            .rate
            .map_or(Ok(()), |rate| self.meter.check(now).map_err(|wait| Refusal::OverRate(rate, wait as u32)))
    }

    /// Who gets a slot that has come free. With nobody, it is given up.
    fn pass_on_slot(&mut self) -> Option<oneshot::Sender<Ticket>> {
        let has_room = self.limits.concurrent.is_none_or(|most| self.slots <= most.get());
        let next = has_room.then(|| self.queue.pop_front()).flatten();
        self.slots -= u32::from(next.is_none());
        next
    }

    fn read(&self, now: u64) -> Reading {
        let waiting = self.queue.iter().filter(|waiter| !waiter.is_closed()).count();
        Reading { limits: self.limits, used: self.meter.used(now), slots: self.slots, waiting }
    }
}

impl Ticket {
    #[cfg(feature = "cli")]
    pub fn refund(&self) {
        lock(&self.shard).entry(self.key).and_modify(|account| account.meter.refund());
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if !self.has_slot {
            return;
        }
        loop {
            // The lock is given up before sending, since a ticket that nobody takes is dropped in turn.
            let Some(next) = lock(&self.shard).get_mut(&self.key).and_then(Account::pass_on_slot) else {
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
            let key = Key { owner: limiter.hasher.hash_one(number), service: Some(1) };
            limiter.charge(Claim { key, limits, is_anonymous }).is_ok()
        };
        let admitted = (0..200_000).filter(|&number| charge(number, true)).count();
        assert_eq!(limiter.readings().len(), admitted);
        assert!((SHARDS * MOST_FOR_ADDRESSES..=SHARDS * MOST_FOR_ADDRESSES + 1).contains(&admitted));
        assert!(charge(200_000, false) && !charge(0, true));
    }
}
