//! A sharded copy-on-write hash map that remembers insertion order. Clones share all unchanged shards.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::Arc;

const SHARDS: usize = 256;

/// Each value is stored with its insertion number.
type Shard<K, V, S> = Arc<HashMap<K, (u32, V), S>>;

#[derive(Clone)]
pub struct CowMap<K, V, S = RandomState> {
    shards: Arc<[Shard<K, V, S>; SHARDS]>,
    hasher: S,
    length: usize,
    insertions: u32,
}

impl<K, V, S: Default> Default for CowMap<K, V, S> {
    fn default() -> Self {
        let empty = Shard::default();
        let shards = Arc::new(std::array::from_fn(|_| empty.clone()));
        Self { shards, hasher: S::default(), length: 0, insertions: 0 }
    }
}

impl<K: Clone + Eq + Hash, V: Clone, S: BuildHasher + Clone> CowMap<K, V, S> {
    pub fn get<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        Some(&self.shards[self.shard_of(key)].get(key)?.1)
    }

    /// Replacing a value keeps its position in the insertion order.
    pub fn insert(&mut self, key: K, value: V) {
        let earlier = self.shards[self.shard_of(&key)].get(&key).map(|&(order, _)| order);
        if earlier.is_none() {
            (self.length, self.insertions) = (self.length + 1, self.insertions.wrapping_add(1));
        }
        let order = earlier.unwrap_or(self.insertions);
        self.shard_mut(&key).insert(key, (order, value));
    }

    pub fn remove<Q: Eq + Hash + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.get(key)?;
        self.length -= 1;
        Some(self.shard_mut(key).remove(key)?.1)
    }

    pub fn len(&self) -> usize {
        self.length
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// In arbitrary order.
    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.shards.iter().flat_map(|shard| shard.values()).map(|(_, value)| value)
    }

    pub fn oldest_first(&self) -> impl DoubleEndedIterator<Item = &V> {
        let mut rows: Vec<&(u32, V)> = self.shards.iter().flat_map(|shard| shard.values()).collect();
        rows.sort_unstable_by_key(|(order, _)| *order);
        rows.into_iter().map(|(_, value)| value)
    }

    /// Uses hash bits that the shard's own map does not use.
    fn shard_of<Q: Hash + ?Sized>(&self, key: &Q) -> usize {
        (self.hasher.hash_one(key) >> 32) as usize % SHARDS
    }

    fn shard_mut<Q: Hash + ?Sized>(&mut self, key: &Q) -> &mut HashMap<K, (u32, V), S> {
        let index = self.shard_of(key);
        Arc::make_mut(&mut Arc::make_mut(&mut self.shards)[index])
    }
}

/// A multimap: a short list of values for each key.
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
    fn a_modified_clone_keeps_insertion_order_and_shares_other_shards() {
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
