//! The failover fence's epoch: a number that says which primary's rows may be used.
//!
//! It is stored as the `hits` of one row among the counters, and has one of two forms.
//!
//! - The number of a primary. On that primary every row may be used, and on any other none.
//! - A takeover: a random serial number, followed by the number of the primary in ten digits. On
//!   that primary only the rows that were written in this epoch may be used, and on any other none.
//!
//! A row that is written during a takeover records its epoch as `takeover-<hits>`, in
//! `next_context_id`. Release 0.1.1 knows only the first form, and takes the second for the number
//! of another primary.

use std::hash::{BuildHasher, RandomState};

/// The key of the epoch's row. It starts with a tab, so it cannot collide with a rate-limit
/// counter, whose keys are printable.
pub(super) const EPOCH_KEY: &str = "\tprimary";

/// The epochs of takeovers start here. The number of a primary has 32 bits, so it is below this,
/// and any epoch modulo this is the number of its primary.
pub(super) const FIRST_TAKEOVER: u64 = 10_000_000_000;

/// The largest serial number of a takeover. It keeps the epoch within a `BIGINT`.
const MAX_SERIAL: u64 = 900_000_000;

/// The epoch as one server sees it.
pub(super) struct EpochReading {
    /// The number of that server.
    pub(super) primary: u64,
    pub(super) hits: Option<u64>,
}

pub(super) enum EpochState {
    Missing,
    NamesThisPrimary,
    TakeoverByThisPrimary(Takeover),
    NamesAnother { hits: u64 },
}

impl EpochReading {
    pub(super) fn state(&self) -> EpochState {
        match self.hits {
            None => EpochState::Missing,
            Some(hits) if hits == self.primary => EpochState::NamesThisPrimary,
            Some(hits) if hits % FIRST_TAKEOVER == self.primary => {
                EpochState::TakeoverByThisPrimary(Takeover { hits })
            }
            Some(hits) => EpochState::NamesAnother { hits },
        }
    }
}

/// The epoch in which a new primary serves its own rows while the old ones are being voided.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Takeover {
    pub(super) hits: u64,
}

impl Takeover {
    /// The serial number keeps two takeovers by one primary apart.
    pub(super) fn by(primary: u64) -> Self {
        let serial = 1 + RandomState::new().hash_one(primary) % MAX_SERIAL;
        Self { hits: serial * FIRST_TAKEOVER + primary % FIRST_TAKEOVER }
    }

    pub(super) fn primary(self) -> u64 {
        self.hits % FIRST_TAKEOVER
    }

    /// This epoch as a row records it.
    pub(super) fn row_epoch(self) -> String {
        format!("takeover-{}", self.hits)
    }
}

/// Whether a row's `next_context_id` holds an epoch, and so names no context.
pub(super) fn is_row_epoch(next_context_id: &str) -> bool {
    next_context_id.starts_with("takeover-")
}
