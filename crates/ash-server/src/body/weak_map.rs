//! Values that exist for as long as some request uses them.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use crate::lock;

/// A map of weak references. Callers that use the same key at the same time share one value.
pub(super) struct WeakMap<K, V>(Mutex<HashMap<K, Weak<V>>>);

impl<K: Eq + Hash, V> WeakMap<K, V> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    pub(super) fn get(&self, key: &K) -> Option<Arc<V>> {
        self.lock().get(key)?.upgrade()
    }

    pub(super) fn get_or_insert(&self, key: K, make: impl FnOnce() -> V) -> Arc<V> {
        let mut entries = self.lock();
        if let Some(value) = entries.get(&key).and_then(Weak::upgrade) {
            return value;
        }
        // When the table is full, remove the dead entries. Then reserve room for twice the live
        // ones, so that the amortized cost of these sweeps is constant for each entry.
        if entries.len() == entries.capacity() {
            entries.retain(|_, value| value.strong_count() > 0);
            let in_use = entries.len();
            entries.reserve(in_use);
        }
        let value = Arc::new(make());
        entries.insert(key, Arc::downgrade(&value));
        value
    }

    /// A panic cannot leave the table half changed, so a poisoned lock is still good.
    fn lock(&self) -> MutexGuard<'_, HashMap<K, Weak<V>>> {
        lock(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_in_use_stay_and_the_others_go() {
        let map = WeakMap::new();
        let kept = map.get_or_insert(0, || "kept");
        (1..10_000).for_each(|key| drop(map.get_or_insert(key, || "dropped")));
        assert!(Arc::ptr_eq(&kept, &map.get_or_insert(0, || "new")));
        assert!(map.get(&9_999).is_none() && map.lock().len() < 16);
    }
}
