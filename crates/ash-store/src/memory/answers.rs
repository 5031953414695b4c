//! The memory store's kept answers. They do not count towards its capacity, so they never take the
//! place of a context or a book. The server limits their memory instead.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use ash_core::ContextId;
use hashbrown::HashTable;

use crate::{KeptAnswer, UnixMillis};

/// The answers of one shard, with their hashes.
#[derive(Default)]
pub(super) struct Answers {
    table: HashTable<(u64, KeptAnswer)>,
    /// A min-heap of expiry times with hashes, for removing expired answers without a full scan.
    endings: BinaryHeap<Reverse<(UnixMillis, u64)>>,
}

impl Answers {
    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    /// Inserts an answer, unless there already is one with its id.
    pub(super) fn insert(&mut self, hash: u64, answer: KeptAnswer) {
        // Remove expired answers now, not at the next sweep. The server's memory limit counts an
        // answer's space as free as soon as it expires.
        self.remove_expired(answer.kept_at);
        if self.find(hash, &answer.id).is_none() {
            self.endings.push(Reverse((answer.keep_until, hash)));
            self.table.insert_unique(hash, (hash, answer), |(hash, _)| *hash);
        }
    }

    pub(super) fn find(&self, hash: u64, id: &ContextId) -> Option<&KeptAnswer> {
        self.table.find(hash, |(_, kept)| kept.id == *id).map(|(_, kept)| kept)
    }

    pub(super) fn sweep(&mut self, now: UnixMillis) {
        self.remove_expired(now);
        if self.table.len() < self.table.capacity() / 8 {
            self.table.shrink_to_fit(|(hash, _)| *hash);
            self.endings.shrink_to_fit();
        }
    }

    fn remove_expired(&mut self, now: UnixMillis) {
        while let Some(&Reverse((ending, hash))) = self.endings.peek()
            && now >= ending
        {
            self.endings.pop();
            let is_meant =
                |(own, kept): &(u64, KeptAnswer)| (*own, kept.keep_until) == (hash, ending);
            if let Ok(entry) = self.table.find_entry(hash, is_meant) {
                entry.remove();
            }
        }
    }
}
