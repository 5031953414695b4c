//! One shard of the memory store. Each shard has its own lock.

use std::collections::HashMap;
use std::time::Duration;

use hashbrown::HashTable;

use super::answers::Answers;
use super::books::{Books, KeptBook};
use super::packed::Packed;
use crate::{Count, StoreError, UnixMillis};

/// The least time between two automatic sweeps of a shard. A sweep scans every entry.
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Shard {
    /// The records with their hashes, in the order of issue. Contexts are spent in about that
    /// order, so this is read almost sequentially, and only the small `index` is read at random.
    records: Vec<(u64, Packed)>,
    index: HashTable<usize>,
    counters: HashMap<Box<str>, Count>,
    pub(super) books: Books,
    pub(super) answers: Answers,
    swept_at: Option<UnixMillis>,
}

/// What a sweep removed.
pub(super) struct Swept {
    /// The units of capacity that are free again.
    pub(super) weight: usize,
    pub(super) last_book_kept_until: Option<UnixMillis>,
}

impl Shard {
    pub(super) fn len(&self) -> usize {
        self.records.len() + self.counters.len() + self.books.len() + self.answers.len()
    }

    pub(super) fn insert(&mut self, hash: u64, record: Packed) -> Result<(), StoreError> {
        if self.record(hash, record.id()).is_some() {
            return Err(StoreError::AlreadyExists);
        }
        self.records.push((hash, record));
        self.add_to_index(self.records.len() - 1);
        Ok(())
    }

    pub(super) fn record(&mut self, hash: u64, id: &str) -> Option<&mut Packed> {
        let has_id = |&at: &usize| self.records.get(at).is_some_and(|(_, known)| known.id() == id);
        let at = *self.index.find(hash, has_id)?;
        self.records.get_mut(at).map(|(_, record)| record)
    }

    /// Counts a hit, if the counter exists.
    pub(super) fn hit(&mut self, key: &str, window: Duration, now: UnixMillis) -> Option<Count> {
        let count = self.counters.get_mut(key)?;
        if now >= count.resets_at {
            *count = Count::new(0, now + window);
        }
        // Cap the window's end. If the clock was set back, the window would otherwise last until
        // the clock had caught up.
        count.resets_at = count.resets_at.min(now + window);
        count.hits += 1;
        Some(*count)
    }

    pub(super) fn start_counter(&mut self, key: &str, resets_at: UnixMillis) -> Count {
        *self.counters.entry(key.into()).or_insert(Count::new(1, resets_at))
    }

    pub(super) fn is_due_for_sweep(&self, now: UnixMillis) -> bool {
        // The distance counts both ways, so that a clock set back does not stop the sweeping.
        let recent = |at: UnixMillis| now.since(at).max(at.since(now)) < SWEEP_INTERVAL;
        !self.swept_at.is_some_and(recent)
    }

    /// Removes what is no longer needed.
    pub(super) fn sweep(&mut self, now: UnixMillis) -> Swept {
        self.swept_at = Some(now);
        let mut freed = self.counters.extract_if(|_, count| now >= count.resets_at).count();
        let expired = self.records.extract_if(.., |(_, record)| now >= record.keep_until());
        freed += expired.map(|(_, record)| record.weight()).sum::<usize>();
        if self.records.len() < self.index.len() {
            if self.records.len() < self.records.capacity() / 8 {
                self.records.shrink_to_fit();
                self.index = HashTable::new();
            }
            self.index.clear();
            (0..self.records.len()).for_each(|at| self.add_to_index(at));
        }
        self.answers.sweep(now);
        let books = self.books.sweep(now);
        Swept {
            weight: freed + books.iter().map(KeptBook::weight).sum::<usize>(),
            last_book_kept_until: books.iter().map(|kept| kept.book().keep_until()).max(),
        }
    }

    fn add_to_index(&mut self, at: usize) {
        let hash = |&at: &usize| self.records.get(at).map_or(0, |(hash, _)| *hash);
        self.index.insert_unique(hash(&at), at, hash);
    }
}
