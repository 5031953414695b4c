//! The store for one process.

mod answers;
mod books;
mod packed;
mod shard;

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use ash_core::answer::SealedAnswer;
use ash_core::book::BookId;
use ash_core::{ChainHash, ContextId};
use async_trait::async_trait;

use crate::{Book, Count, KeptAnswer, Record, Store, StoreAge, StoreError, UnixMillis, lock};
use books::KeptBook;
use packed::Packed;
use shard::Shard;

const SHARDS: usize = 64;
const DEFAULT_CAPACITY: usize = 2_000_000;

/// A store in this process's memory, for a service with a single process. Clones share their data.
///
/// It removes expired entries as it is used, so it needs no clean-up task. When it is full, it
/// refuses new entries and never evicts a live one. A restart loses everything.
#[derive(Clone)]
pub struct MemoryStore(Arc<Inner>);

struct Inner {
    shards: [Mutex<Shard>; SHARDS],
    hasher: RandomState,
    used: AtomicUsize,
    capacity: usize,
    /// The value of [`Store::complete_since`]: when the store was created, or the latest
    /// [`Book::keep_until`] of the books that it has swept.
    complete_since: AtomicU64,
    /// When the store was created, by the monotonic clock and by the system clock.
    began: (Instant, UnixMillis),
    made_by: ThreadId,
}

impl MemoryStore {
    /// A store for up to two million contexts. It allocates only as it fills.
    pub fn new() -> Self {
        Self::with_capacity(DEFAULT_CAPACITY)
    }

    /// A store for up to this many contexts.
    ///
    /// A context counts until a minute after it expires, spent or not. One with a long binding or
    /// much metadata counts as several, and a rate-limit counter as one. A book counts as one or
    /// two, however many of its pages are spent. Kept answers do not count, because the server
    /// limits them separately.
    pub fn with_capacity(contexts: usize) -> Self {
        Self(Arc::new(Inner {
            shards: std::array::from_fn(|_| Mutex::default()),
            hasher: RandomState::new(),
            used: AtomicUsize::new(0),
            capacity: contexts,
            complete_since: AtomicU64::new(UnixMillis::now().0),
            began: (Instant::now(), UnixMillis::now()),
            made_by: std::thread::current().id(),
        }))
    }

    /// The thread that made the store. A server uses it to notice that each of a framework's
    /// workers has made its own.
    #[doc(hidden)]
    pub fn made_by(&self) -> ThreadId {
        self.0.made_by
    }

    fn hash(&self, key: &str) -> u64 {
        self.0.hasher.hash_one(key)
    }

    #[expect(clippy::indexing_slicing, reason = "the index is a remainder of the length")]
    fn shard(&self, hash: u64) -> MutexGuard<'_, Shard> {
        // Choose the shard by the hash's middle bits, since its table uses the lowest and highest.
        lock(&self.0.shards[(hash >> 32) as usize % SHARDS])
    }

    /// Reserves capacity for a new entry. The caller must not hold a shard's lock, because this may
    /// lock every shard to sweep it.
    fn reserve(&self, weight: usize, now: UnixMillis) -> Result<(), StoreError> {
        let Inner { used, capacity, shards, .. } = &*self.0;
        let take = || {
            used.fetch_update(Relaxed, Relaxed, |used| {
                used.checked_add(weight).filter(|sum| sum <= capacity)
            })
        };
        take()
            .or_else(|_| {
                shards.iter().for_each(|shard| self.sweep_if_due(&mut lock(shard), now));
                take()
            })
            .map(drop)
            .map_err(|_| StoreError::Full)
    }

    fn sweep_if_due(&self, shard: &mut Shard, now: UnixMillis) {
        if shard.is_due_for_sweep(now) {
            self.sweep(shard, now);
        }
    }

    fn sweep(&self, shard: &mut Shard, now: UnixMillis) {
        let swept = shard.sweep(now);
        self.release(swept.weight);
        // If the clock jumps forward and then back, a book can be swept while its pages still look
        // fresh. So move `complete_since` past that book. Use the end of its retention, not its
        // expiry: a page that ran before the expiry can carry a slightly later timestamp.
        if let Some(kept_until) = swept.last_book_kept_until {
            self.0.complete_since.fetch_max(kept_until.0, Relaxed);
        }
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
        self.sweep_if_due(&mut shard, now);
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
        self.sweep_if_due(&mut shard, now);
        // Another task may have created the counter while the shard was unlocked.
        let raced = shard.hit(key, window, now).inspect(|_| self.release(1));
        Ok(raced.unwrap_or_else(|| shard.start_counter(key, now + window)))
    }

    async fn clean_up(&self, now: UnixMillis) -> Result<u64, StoreError> {
        let mut removed = 0;
        for shard in &self.0.shards {
            let mut shard = lock(shard);
            let before = shard.len();
            self.sweep(&mut shard, now);
            removed += (before - shard.len()) as u64;
        }
        Ok(removed)
    }

    fn keeps_books(&self) -> bool {
        true
    }

    async fn insert_book(&self, book: Book) -> Result<(), StoreError> {
        let (now, hash) = (book.issued_at, self.hash(book.id.as_str()));
        let book = KeptBook::new(book);
        let weight = book.weight();
        self.reserve(weight, now)?;
        let mut shard = self.shard(hash);
        self.sweep_if_due(&mut shard, now);
        shard.books.insert(hash, book).inspect_err(|_| self.release(weight))
    }

    async fn get_book(&self, id: &BookId) -> Result<Option<Book>, StoreError> {
        let hash = self.hash(id.as_str());
        Ok(self.shard(hash).books.find(hash, id).map(|kept| kept.book().clone()))
    }

    async fn spend_page(
        &self,
        book: &Book,
        number: u32,
        now: UnixMillis,
    ) -> Result<(), StoreError> {
        let hash = self.hash(book.id.as_str());
        self.shard(hash).books.find(hash, &book.id).ok_or(StoreError::NotFound)?.spend(number, now)
    }

    fn complete_since(&self) -> Option<UnixMillis> {
        Some(UnixMillis(self.0.complete_since.load(Relaxed)))
    }

    fn keeps_answers(&self) -> bool {
        true
    }

    async fn keep_answer(&self, answer: KeptAnswer) -> Result<(), StoreError> {
        let hash = self.hash(answer.id.as_str());
        self.shard(hash).answers.insert(hash, answer);
        Ok(())
    }

    async fn get_answer(
        &self,
        id: &ContextId,
        now: UnixMillis,
    ) -> Result<Option<SealedAnswer>, StoreError> {
        let hash = self.hash(id.as_str());
        let shard = self.shard(hash);
        let live = shard.answers.find(hash, id).filter(|kept| now < kept.keep_until);
        Ok(live.map(|kept| kept.sealed.clone()))
    }

    /// Neither clock is reliable alone: the monotonic one may stop while the machine sleeps, and
    /// the system clock can be changed. So the bounds are the lower and the higher of their two
    /// readings.
    async fn age(&self) -> Option<StoreAge> {
        let (steady, system) = (self.0.began.0.elapsed(), UnixMillis::now().since(self.0.began.1));
        Some(StoreAge::new(steady.min(system), steady.max(system)))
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
