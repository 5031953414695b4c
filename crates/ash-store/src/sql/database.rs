//! The operations that the store needs from a database. Each database's module implements them in
//! its own SQL.
//!
//! Every method takes a whole batch, which is never empty and is sorted by key.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use ash_core::ContextId;
use async_trait::async_trait;

use super::connections::{Connections, Session};
use super::driver::Driver;
use super::epoch::{EpochReading, Takeover};
use super::failure::Failure;
use super::rows::{AnswerRow, Mark, NewRow, key_of};
use super::statement::Row;
use crate::{ConnectError, UnixMillis};

/// Rows that one statement of the clean-up or of a takeover touches, so that it holds its locks
/// only briefly.
pub(super) const ROWS_AT_ONCE: u64 = 1000;

/// A session on a database.
///
/// `spend`, `link` and `spend_pages` are given distinct rows, and must be atomic for each row. If
/// several connections claim one row, its key appears in the [`Winners`] of at most one of them.
#[async_trait]
pub(super) trait Database: StartUp {
    /// Inserts all of the rows, or none if a key already exists. During a takeover, `row_epoch` is
    /// stored in `next_context_id`.
    async fn insert(&mut self, rows: &[&NewRow], row_epoch: Option<&str>) -> Result<(), Failure>;

    /// Returns the rows with these keys, with every column. Missing rows are left out.
    async fn read(&mut self, keys: &[&str]) -> Result<Vec<Row>, Failure>;

    /// Marks each row as consumed if it is neither consumed nor expired.
    async fn spend(&mut self, spends: &[&Spend], fencing: Fencing) -> Result<Winners, Failure>;

    /// Sets each consumed row's `next_context_id`, unless that names another context.
    async fn link(&mut self, links: &[&Link], fencing: Fencing) -> Result<Winners, Failure>;

    /// Inserts each [`Mark`], the row for a spent page, if it does not exist yet and its book does.
    async fn spend_pages(&mut self, marks: &[&Mark], fencing: Fencing) -> Result<Winners, Failure>;

    /// Adds to distinct counters, and returns their updated rows.
    ///
    /// A counter whose window has ended is reset. A window's end is capped at that of a new window.
    /// Otherwise, if the clock were set back, a client would stay rate-limited until it had caught
    /// up.
    async fn count(&mut self, increments: &[Increment<'_>]) -> Result<Vec<Row>, Failure>;

    /// Inserts the answers whose keys are new, and leaves the rows of the others as they are.
    async fn keep_answers(&mut self, answers: &[&AnswerRow]) -> Result<(), Failure>;

    /// Deletes up to [`ROWS_AT_ONCE`] rows that expired by `until`, and returns how many. It takes
    /// the oldest first and skips none, so a book is always deleted before its marks.
    async fn remove_rows(&mut self, until: i64) -> Result<u64, Failure>;

    /// Deletes up to [`ROWS_AT_ONCE`] counters whose windows ended by `until`, and returns how
    /// many.
    async fn remove_counters(&mut self, until: i64) -> Result<u64, Failure>;

    /// `None` for a database that has no failovers.
    fn fence(&mut self) -> Option<&mut dyn FenceStatements>;
}

#[async_trait]
pub(super) trait StartUp: Send {
    /// Checks the settings and the tables, and creates the tables that are missing.
    async fn start_up(&mut self) -> Result<(), ConnectError>;
}

/// The steps of the failover fence, which `fence` puts in order.
///
/// A statement that writes must contain the primary's number as a literal, never as an expression.
/// With statement-based replication, a replica would evaluate the expression itself, and so record
/// the rows as its own.
#[async_trait]
pub(super) trait FenceStatements: Send {
    /// Fails with [`Reason::Withheld`](super::failure::Reason::Withheld) if the server does not
    /// tell which primary it is.
    async fn primary(&mut self) -> Result<u64, Failure>;

    async fn read_epoch(&mut self) -> Result<EpochReading, Failure>;

    /// Writes the epoch's row, unless it exists. The row never expires, so no release's clean-up
    /// deletes it.
    async fn write_first_epoch(&mut self, primary: u64) -> Result<(), Failure>;

    /// Sets the epoch to `new` if it is `old`. Returns whether it did.
    async fn replace_epoch(&mut self, old: u64, new: u64) -> Result<bool, Failure>;

    /// A fast path: inserts the rows only if the epoch is this primary's and no takeover is in
    /// progress. Returns whether it did. It only saves a read of the epoch, so a database may
    /// always return `false`.
    async fn insert_in_own_epoch(&mut self, _rows: &[&NewRow]) -> Result<bool, Failure> {
        Ok(false)
    }

    /// Looks at the first [`ROWS_AT_ONCE`] keys after `after`. Returns one row, with their count as
    /// `found` and the greatest as `last_key`.
    async fn next_keys(&mut self, after: &str) -> Result<Vec<Row>, Failure>;

    /// Voids the rows in a key range that were written before the takeover. It deletes unspent
    /// contexts and books, and closes chains so that they cannot be continued.
    ///
    /// It must do nothing once the takeover has ended. New rows record no epoch from then on, and
    /// would look like old ones.
    async fn void(&mut self, keys: KeyRange<'_>, takeover: Takeover) -> Result<(), Failure>;
}

/// Whether a statement must also check the failover fence's epoch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fencing {
    On,
    Off,
}

pub(super) struct Spend {
    pub(super) id: ContextId,
    pub(super) proof_hash: String,
    pub(super) now: UnixMillis,
}

pub(super) struct Link {
    pub(super) id: ContextId,
    pub(super) next: ContextId,
}

/// All of a batch's hits on one counter.
pub(super) struct Increment<'a> {
    pub(super) key: &'a str,
    pub(super) hits: u64,
    pub(super) now: UnixMillis,
    /// When a window that began now would end.
    pub(super) window_end: UnixMillis,
}

/// The keys above `after`, up to and including `last`.
pub(super) struct KeyRange<'a> {
    pub(super) after: &'a str,
    pub(super) last: &'a str,
}

/// The keys of the rows that a statement itself changed.
#[derive(Default)]
pub(super) struct Winners(HashSet<String>);

impl Winners {
    /// The `context_id` of each of these rows.
    pub(super) fn of_rows<'a>(rows: impl IntoIterator<Item = &'a Row>) -> Result<Self, Failure> {
        rows.into_iter().map(|row| Ok(key_of(row)?)).collect()
    }

    /// The result of a statement that could match only the row with this key.
    pub(super) fn if_matched(key: &str, matched: u64) -> Self {
        (matched == 1).then_some(key).into_iter().collect()
    }

    pub(super) fn contains(&self, key: &str) -> bool {
        self.0.contains(key)
    }
}

impl<'a> FromIterator<&'a str> for Winners {
    fn from_iter<I: IntoIterator<Item = &'a str>>(keys: I) -> Self {
        Self(keys.into_iter().map(str::to_owned).collect())
    }
}

/// Opens sessions, for any kind of database.
#[async_trait]
pub(super) trait Sessions: Send + Sync {
    /// Waits for a connection. `limit` applies to that wait, and then to each statement.
    async fn open(&self, limit: Duration) -> Result<Box<dyn Database>, Failure>;

    /// Whether two sessions can be open at once.
    fn can_overlap(&self) -> bool;
}

#[async_trait]
impl<D: Driver> Sessions for Arc<Connections<D>>
where
    Session<D>: Database,
{
    async fn open(&self, limit: Duration) -> Result<Box<dyn Database>, Failure> {
        Ok(Box::new(Arc::clone(self).session(limit).await?))
    }

    fn can_overlap(&self) -> bool {
        self.max_sessions > 1
    }
}
