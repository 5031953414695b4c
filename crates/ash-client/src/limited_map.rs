//! A map of bounded size.

use std::collections::HashMap;
use std::hash::Hash;

/// How many servers, and how many books, a client remembers.
pub(crate) const CAPACITY: usize = 256;

/// A map of at most [`CAPACITY`] entries, which evicts the least recently used one.
pub(crate) struct LimitedMap<K, V> {
    /// Each value, with the value of `uses` at its last use.
    entries: HashMap<K, (u64, V)>,
    uses: u64,
}

impl<K, V> Default for LimitedMap<K, V> {
    fn default() -> Self {
        Self { entries: HashMap::new(), uses: 0 }
    }
}

impl<K: Clone + Eq + Hash, V: Default> LimitedMap<K, V> {
    /// The key's value. A missing key is inserted with the default value.
    pub(crate) fn entry(&mut self, key: &K) -> &mut V {
        if self.entries.len() >= CAPACITY && !self.entries.contains_key(key) {
            let oldest = self.entries.values().map(|(used, _)| *used).min();
            self.entries.retain(|_, (used, _)| Some(*used) != oldest);
        }
        self.uses += 1;
        let (used, value) = self.entries.entry(key.clone()).or_default();
        *used = self.uses;
        value
    }
}
