//! A map that is cheap to copy and change, however large: copies share all but the parts that differ.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::Arc;

const SHARDS: usize = 256;

/// Each value has the number of its arrival.
type Shard<K, V, S> = Arc<HashMap<K, (u32, V), S>>;

#[derive(Clone)]
pub struct CowMap<K, V, S = RandomState> {
    shards: Arc<[Shard<K, V, S>; SHARDS]>,
    hasher: S,
    length: usize,
    arrivals: u32,
}

impl<K, V, S: Default> Default for CowMap<K, V, S> {
    fn default() -> Self {
        let empty = Shard::default();
        Self {
            shards: Arc::new(std::array::from_fn(|_| empty.clone())),
            hasher: S::default(),
            length: 0,
            arrivals: 0,
        }
    }
}

impl<K: Clone + Eq + Hash, V: Clone, S: BuildHasher + Clone> CowMap<K, V, S> {
    pub fn get<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        Some(&self.shards[self.shard_of(key)].get(key)?.1)
    }

    /// A value that replaces another takes its place in the order.
    pub fn insert(&mut self, key: K, value: V) {
        let earlier = self.shards[self.shard_of(&key)].get(&key).map(|&(arrival, _)| arrival);
        if earlier.is_none() {
            (self.length, self.arrivals) = (self.length + 1, self.arrivals.wrapping_add(1));
        }
        let arrival = earlier.unwrap_or(self.arrivals);
        self.own_shard(&key).insert(key, (arrival, value));
    }

    pub fn remove<Q: Eq + Hash + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.get(key)?;
        self.length -= 1;
        Some(self.own_shard(key).remove(key)?.1)
    }

    pub fn len(&self) -> usize {
        self.length
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// In no order.
    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.shards.iter().flat_map(|shard| shard.values()).map(|(_, value)| value)
    }

    pub fn oldest_first(&self) -> impl DoubleEndedIterator<Item = &V> {
        let mut rows: Vec<(u32, &V)> = self
            .shards
            .iter()
            .flat_map(|shard| shard.values())
            .map(|(arrival, value)| (*arrival, value))
            .collect();
        rows.sort_unstable_by_key(|&(arrival, _)| arrival);
        rows.into_iter().map(|(_, value)| value)
    }

    /// By bits that the map within does not use.
    fn shard_of<Q: Hash + ?Sized>(&self, key: &Q) -> usize {
        (self.hasher.hash_one(key) >> 32) as usize % SHARDS
    }

    fn own_shard<Q: Hash + ?Sized>(&mut self, key: &Q) -> &mut HashMap<K, (u32, V), S> {
        let index = self.shard_of(key);
        Arc::make_mut(&mut Arc::make_mut(&mut self.shards)[index])
    }
}

/// A short list for each owner.
impl<V: Clone> CowMap<String, Arc<Vec<V>>> {
    pub fn list_of(&self, owner: &str) -> &[V] {
        self.get(owner).map_or(&[], |list| list)
    }

    pub fn edit_list<T>(&mut self, owner: &str, edit: impl FnOnce(&mut Vec<V>) -> T) -> T {
        let mut list = self.remove(owner).unwrap_or_else(|| Arc::new(Vec::with_capacity(1)));
        let result = edit(Arc::make_mut(&mut list));
        if !list.is_empty() {
            self.insert(owner.to_owned(), list);
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_copy_keeps_the_order_and_shares_the_rest_with_its_original() {
        let mut original = CowMap::<u32, u32>::default();
        (0..10_000).for_each(|number| original.insert(number, number));
        let mut copy = original.clone();
        copy.insert(1, 77);
        assert_eq!((copy.remove(&0), copy.remove(&0)), (Some(0), None));
        assert_eq!((copy.len(), copy.oldest_first().take(2).collect::<Vec<_>>()), (9999, vec![&77, &2]));
        assert!(original.oldest_first().copied().eq(0..10_000));
        let differing =
            original.shards.iter().zip(copy.shards.iter()).filter(|(one, other)| !Arc::ptr_eq(one, other));
        assert!(differing.count() <= 2);
    }
}
