//! `answer_budget`: the limit on the size of one instance's unexpired answers in the store.
//!
//! An answer's lifetime cannot be shortened once it is stored. So the lifetime depends on how full
//! the budget is at that moment. Short-lived answers free their space sooner, so a nearly full
//! budget can still take many answers a second.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use ash_store::UnixMillis;

use super::caller::{Caller, Holdings};

use crate::lock;

/// An estimate of the store's overhead for each answer: its key, its timestamps and an index entry.
const OVERHEAD_BYTES: usize = 256;
/// The ledger frees room in steps of this many milliseconds.
const TICK_MILLIS: u64 = 250;

/// Equal to the time for which our clients resend by default.
const SHORT_LIFE: Duration = Duration::from_secs(15);
/// Longer than our clients' longest pause between two resends.
const SHORTEST_LIFE: Duration = Duration::from_secs(3);

/// `(eighths, lifetime)`: an answer gets at most this lifetime while at most this many eighths of
/// the budget are in use.
type Step = (usize, Duration);
const STEPS: [Step; 3] = [(4, Duration::MAX), (7, SHORT_LIFE), (8, SHORTEST_LIFE)];
/// The steps for a caller that holds more than its share. It cannot use the last quarter of the
/// budget.
const STEPS_OVER_SHARE: [Step; 3] = [(4, Duration::MAX), (5, SHORT_LIFE), (6, SHORTEST_LIFE)];

pub(super) struct AnswerBudget {
    limit: usize,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    bytes: Holdings,
    /// For each tick, the callers whose answers expire then, and how many bytes that frees.
    freed_at_tick: BTreeMap<u64, Vec<(Caller, usize)>>,
}

impl AnswerBudget {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, ledger: Mutex::default() }
    }

    /// Reserves space for a sealed answer of this length. Returns when the answer must expire,
    /// which is `wanted_until` or sooner. Returns `None` if there is no space.
    pub(super) fn reserve(
        &self,
        caller: Caller,
        length: usize,
        now: UnixMillis,
        wanted_until: UnixMillis,
    ) -> Option<UnixMillis> {
        let bytes = length + OVERHEAD_BYTES;
        let ledger = &mut *self.ledger_at(now);
        let steps =
            if ledger.bytes.is_over_share(caller, self.limit) { STEPS_OVER_SHARE } else { STEPS };
        let needed = ledger.bytes.total().saturating_add(bytes);
        let (_, life) =
            steps.into_iter().find(|(eighths, _)| needed <= self.limit / 8 * eighths)?;

        let keep_until = now + life.min(wanted_until.since(now));
        ledger.bytes.add(caller, bytes);
        let freed = ledger.freed_at_tick.entry(keep_until.0.div_ceil(TICK_MILLIS)).or_default();
        match freed.last_mut() {
            Some((last_caller, sum)) if *last_caller == caller => *sum += bytes,
            _ => freed.push((caller, bytes)),
        }
        Some(keep_until)
    }

    /// The part of the budget that is in use, from 0 to 1.
    #[cfg(any(test, feature = "metrics"))]
    pub(super) fn used_ratio(&self, now: UnixMillis) -> f64 {
        self.ledger_at(now).bytes.total() as f64 / self.limit as f64
    }

    /// Locks the ledger, and removes the answers that have expired.
    fn ledger_at(&self, now: UnixMillis) -> MutexGuard<'_, Ledger> {
        let mut ledger = lock(&self.ledger);
        while let Some(earliest) = ledger.freed_at_tick.first_entry()
            && *earliest.key() <= now.0 / TICK_MILLIS
        {
            for (caller, bytes) in earliest.remove() {
                ledger.bytes.remove(caller, bytes);
            }
        }
        ledger
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::settings::Settings;

    const FULL_LIFE: Duration = Duration::from_secs(120);
    /// A response with three headers and 300 bytes of JSON, sealed.
    const SMALL: usize = 750;

    fn default_budget() -> AnswerBudget {
        AnswerBudget::new(Settings::default().answer_budget)
    }

    /// The life that an answer gets, if it is kept at this millisecond.
    fn life(budget: &AnswerBudget, caller: u64, length: usize, now: u64) -> Option<Duration> {
        let now = UnixMillis(now);
        budget.reserve(Caller(caller), length, now, now + FULL_LIFE).map(|end| end.since(now))
    }

    #[test]
    fn lives_get_shorter_before_any_answer_is_dropped() {
        let budget = AnswerBudget::new(8000);
        let lives: Vec<_> = (0..9)
            .map(|caller| life(&budget, caller, 1000 - OVERHEAD_BYTES, 0))
            .map(|life| life.map_or(0, |life| life.as_secs()))
            .collect();
        assert_eq!(lives, [120, 120, 120, 120, 15, 15, 15, 3, 0]);
        for (now, used) in [(2_999, 1.0), (3_000, 0.875), (15_000, 0.5), (120_000, 0.0)] {
            assert_eq!(budget.used_ratio(UnixMillis(now)), used);
        }
    }

    #[test]
    fn one_caller_that_needs_under_half_of_the_budget_keeps_the_full_life() {
        let budget = default_budget();
        // 250 answers a second need 45% of the budget.
        for now in (0..300_000).step_by(4) {
            assert_eq!(life(&budget, 0, SMALL, now), Some(FULL_LIFE), "at {now} ms");
        }
    }

    #[test]
    fn two_thousand_small_answers_a_second_are_all_kept() {
        for callers in [1, 5, 1000] {
            let budget = default_budget();
            for answer in 0..2000 * 135 {
                let life = life(&budget, answer % callers, SMALL, answer / 2);
                assert!(life.is_some(), "answer {answer} of {callers} callers");
            }
        }
    }

    #[test]
    fn a_caller_that_goes_flat_out_leaves_room_for_the_others() {
        for length in [SMALL, 60_000] {
            let budget = default_budget();
            let mut dropped = 0;
            for now in 0..20_000 {
                dropped += (0..10).filter(|_| life(&budget, 0, length, now).is_none()).count();
                if now % 10 == 0 {
                    assert!(life(&budget, 1, SMALL, now) >= Some(SHORT_LIFE), "at {now} ms");
                }
            }
            assert!(dropped > 0, "the busy caller never reached its limit");
        }
    }
}
