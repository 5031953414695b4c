//! The part of the memory store that lies behind one lock.

use std::collections::HashMap;
use std::time::Duration;

use ash_core::ContextId;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use crate::{Count, Record, StoreError, UnixMillis};

/// A sweep visits every entry, so a busy shard waits this long between two.
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// The text that a record holds for each unit of capacity that it takes.
const BYTES_PER_UNIT: usize = 256;

#[derive(Default)]
pub(super) struct Shard {
    /// With its hash, so that growing the table reads no record. Boxed, so that empty slots are small.
    records: HashTable<(u64, Box<Record>)>,
    counters: HashMap<Box<str>, Count>,
    swept_at: Option<UnixMillis>,
}

/// The units of capacity that a record takes. Spending and linking do not change it.
pub(super) fn weight(record: &Record) -> usize {
    let text = record.id.as_str().len()
        + record.binding.as_str().len()
        + record.nonce.as_ref().map_or(0, |nonce| nonce.expose().len())
        + record.details.as_ref().map_or(0, |details| details.len());
    text.div_ceil(BYTES_PER_UNIT)
}

impl Shard {
    pub(super) fn len(&self) -> usize {
        self.records.len() + self.counters.len()
    }

    pub(super) fn insert(&mut self, hash: u64, record: Record) -> Result<(), StoreError> {
        match self.records.entry(hash, |(_, known)| known.id == record.id, |(hash, _)| *hash) {
            Entry::Occupied(_) => Err(StoreError::AlreadyExists),
            Entry::Vacant(slot) => {
                slot.insert((hash, Box::new(record)));
                Ok(())
            }
        }
    }

    pub(super) fn record(&mut self, hash: u64, id: &ContextId) -> Option<&mut Record> {
        self.records.find_mut(hash, |(_, known)| known.id == *id).map(|(_, record)| &mut **record)
    }

    /// Counts a hit, if the counter exists.
    pub(super) fn hit(&mut self, key: &str, window: Duration, now: UnixMillis) -> Option<Count> {
        let count = self.counters.get_mut(key)?;
        if now >= count.resets_at {
            *count = Count::new(0, now + window);
        }
        count.hits += 1;
        Some(*count)
    }

    pub(super) fn start_counter(&mut self, key: &str, resets_at: UnixMillis) -> Count {
        *self.counters.entry(key.into()).or_insert(Count::new(1, resets_at))
    }

    pub(super) fn sweep_if_due(&mut self, now: UnixMillis) -> usize {
        // The distance counts both ways, so that a clock set back does not stop the sweeping.
        let recent = |at: UnixMillis| now.since(at).max(at.since(now)) < SWEEP_INTERVAL;
        if self.swept_at.is_some_and(recent) { 0 } else { self.sweep(now) }
    }

    /// Removes what is no longer needed, and gives its weight.
    pub(super) fn sweep(&mut self, now: UnixMillis) -> usize {
        self.swept_at = Some(now);
        let mut freed = self.counters.extract_if(|_, count| now >= count.resets_at).count();
        // Removing entries in place would leave tombstones, for which the table keeps growing.
        for (hash, record) in self.records.drain().collect::<Vec<_>>() {
            if now >= record.keep_until() {
                freed += weight(&record);
            } else {
                self.records.insert_unique(hash, (hash, record), |(hash, _)| *hash);
            }
        }
        if self.records.len() < self.records.capacity() / 8 {
            self.records.shrink_to_fit(|(hash, _)| *hash);
        }
        freed
    }
}
