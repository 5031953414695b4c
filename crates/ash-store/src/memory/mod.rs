//! The store for one process.

mod packed;
mod shard;

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use ash_core::{ChainHash, ContextId};
use async_trait::async_trait;

use crate::{Count, Record, Store, StoreError, UnixMillis, lock};
use packed::Packed;
use shard::Shard;

const SHARDS: usize = 64;
const DEFAULT_CAPACITY: usize = 2_000_000;

/// Keeps contexts in this process. Clones share them.
///
/// It sweeps itself as it is used. When full it refuses new contexts, and never drops a live one.
#[derive(Clone)]
pub struct MemoryStore(Arc<Inner>);

struct Inner {
    shards: [Mutex<Shard>; SHARDS],
    hasher: RandomState,
    used: AtomicUsize,
    capacity: usize,
}

impl MemoryStore {
    /// A store for up to two million contexts. It allocates only as it fills.
    pub fn new() -> Self {
        Self::with_capacity(DEFAULT_CAPACITY)
    }

    /// A store for up to this many contexts, of about 300 to 400 bytes each.
    ///
    /// A context counts until a minute after it expires, spent or not. One with a long binding or
    /// much metadata counts as several, and a rate-limit counter as one.
    pub fn with_capacity(contexts: usize) -> Self {
        Self(Arc::new(Inner {
            shards: std::array::from_fn(|_| Mutex::default()),
            hasher: RandomState::new(),
            used: AtomicUsize::new(0),
            capacity: contexts,
        }))
    }

    fn hash(&self, key: &str) -> u64 {
        self.0.hasher.hash_one(key)
    }

    #[expect(clippy::indexing_slicing, reason = "the index is a remainder of the length")]
    fn shard(&self, hash: u64) -> MutexGuard<'_, Shard> {
        // A shard's table uses the hash's lowest and highest bits.
        lock(&self.0.shards[(hash >> 32) as usize % SHARDS])
    }

    /// Takes room for a new entry. The caller holds no shard, since this may visit them all.
    fn reserve(&self, weight: usize, now: UnixMillis) -> Result<(), StoreError> {
        let Inner { used, capacity, shards, .. } = &*self.0;
        let take = || {
            used.fetch_update(Relaxed, Relaxed, |used| {
                used.checked_add(weight).filter(|sum| sum <= capacity)
            })
        };
        take()
            .or_else(|_| {
                shards.iter().for_each(|shard| self.release(lock(shard).sweep_if_due(now)));
                take()
            })
            .map(drop)
            .map_err(|_| StoreError::Full)
    }

    fn release(&self, weight: usize) {
        if weight > 0 {
            self.0.used.fetch_sub(weight, Relaxed);
        }
    }
}

#[async_trait]
impl Store for MemoryStore {
    async fn insert(&self, record: Record) -> Result<(), StoreError> {
        let (now, record) = (record.issued_at, Packed::new(record));
        let weight = record.weight();
        self.reserve(weight, now)?;
        let hash = self.hash(record.id());
        let mut shard = self.shard(hash);
        self.release(shard.sweep_if_due(now));
        shard.insert(hash, record).inspect_err(|_| self.release(weight))
    }

    async fn get(&self, id: &ContextId) -> Result<Option<Record>, StoreError> {
        let hash = self.hash(id.as_str());
        let record = self.shard(hash).record(hash, id.as_str()).map(|record| record.unpack());
        record.transpose().map_err(StoreError::backend)
    }

    async fn spend(
        &self,
        id: &ContextId,
        proof: ChainHash,
        now: UnixMillis,
    ) -> Result<(), StoreError> {
        let hash = self.hash(id.as_str());
        self.shard(hash).record(hash, id.as_str()).ok_or(StoreError::NotFound)?.spend(proof, now)
    }

    async fn link(&self, id: &ContextId, next: &ContextId) -> Result<(), StoreError> {
        let hash = self.hash(id.as_str());
        self.shard(hash).record(hash, id.as_str()).ok_or(StoreError::NotLinkable)?.link(next)
    }

    async fn count(
        &self,
        key: &str,
        window: Duration,
        now: UnixMillis,
    ) -> Result<Count, StoreError> {
        let hash = self.hash(key);
        if let Some(count) = self.shard(hash).hit(key, window, now) {
            return Ok(count);
        }
        self.reserve(1, now)?;
        let mut shard = self.shard(hash);
        self.release(shard.sweep_if_due(now));
        // Another task may have started the counter while the shard was free.
        let raced = shard.hit(key, window, now).inspect(|_| self.release(1));
        Ok(raced.unwrap_or_else(|| shard.start_counter(key, now + window)))
    }

    async fn clean_up(&self, now: UnixMillis) -> Result<u64, StoreError> {
        let mut removed = 0;
        for shard in &self.0.shards {
            let mut shard = lock(shard);
            let before = shard.len();
            self.release(shard.sweep(now));
            removed += (before - shard.len()) as u64;
        }
        Ok(removed)
    }
}

impl Default for MemoryStore {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore")
            .field("used", &self.0.used)
            .field("capacity", &self.0.capacity)
            .finish()
    }
}
