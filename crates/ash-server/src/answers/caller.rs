//! Identifies callers, so that no single caller can use up `answer_budget` or
//! `max_calls_left_behind`.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::BuildHasher;

use crate::request::{Incoming, address};
use crate::state::State;

/// A hash of a caller's identity. The hash has a random key, so an attacker cannot collide with
/// another caller on purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Caller(pub(super) u64);

impl Caller {
    /// Identifies a caller by the first of these that is known: its `rate_limit_key`, the `user` to
    /// whom the context was issued, and its address. The user comes before the address, so that
    /// users behind one proxy do not share their limits.
    pub(super) fn of(state: &State, request: &impl Incoming, user: Option<&str>) -> Self {
        let hasher = &state.keeping.caller_hasher;
        Self(match (request.rate_limit_key(), user) {
            (Some(key), _) => hasher.hash_one(("key", key)),
            (None, Some(user)) => hasher.hash_one(("user", user)),
            // All requests with no known address count as one caller.
            (None, None) => hasher
                .hash_one(state.settings.proxies.client(request).ok().map(address::subscriber)),
        })
    }
}

/// How much of a resource (bytes or calls) each caller holds, and the total.
#[derive(Default)]
pub(super) struct Holdings {
    total: usize,
    /// A caller that holds nothing has no entry.
    by_caller: HashMap<Caller, usize>,
}

impl Holdings {
    pub(super) fn total(&self) -> usize {
        self.total
    }

    /// The total, with each caller's amount capped at `most`.
    pub(super) fn total_counting_each_up_to(&self, most: usize) -> usize {
        self.by_caller.values().map(|&held| held.min(most)).sum()
    }

    /// Whether a caller holds more than its share of a limit, which is an eighth.
    pub(super) fn is_over_share(&self, caller: Caller, limit: usize) -> bool {
        self.by_caller.get(&caller).is_some_and(|&held| held > limit / 8)
    }

    pub(super) fn add(&mut self, caller: Caller, amount: usize) {
        self.total += amount;
        *self.by_caller.entry(caller).or_default() += amount;
    }

    /// Subtracts an amount that was added for this caller before.
    pub(super) fn remove(&mut self, caller: Caller, amount: usize) {
        self.total -= amount;
        if let Entry::Occupied(mut held) = self.by_caller.entry(caller) {
            *held.get_mut() -= amount;
            if *held.get() == 0 {
                held.remove();
            }
        }
    }
}
