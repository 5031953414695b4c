//! What a store asks of its database. Each database's module answers with statements of its own.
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
/// `spend`, `link` and `spend_pages` get distinct rows, and must be atomic for each: of all who
/// claim a row on any connection, at most one finds its key among the winners.
#[async_trait]
pub(super) trait Database: StartUp {
    /// Inserts all of the rows or none. A known key makes the database refuse. During a takeover,
    /// `row_epoch` goes in `next_context_id`.
    async fn insert(&mut self, rows: &[&NewRow], row_epoch: Option<&str>) -> Result<(), Failure>;

    /// Those of the rows that exist, with every column.
    async fn read(&mut self, keys: &[&str]) -> Result<Vec<Row>, Failure>;

    /// Marks each row as consumed if it is neither consumed nor expired.
    async fn spend(&mut self, spends: &[&Spend], fencing: Fencing) -> Result<Winners, Failure>;

    /// Sets each consumed row's `next_context_id`, unless that names another context.
    async fn link(&mut self, links: &[&Link], fencing: Fencing) -> Result<Winners, Failure>;

    /// Inserts each mark if it is not there and its book is.
    async fn spend_pages(&mut self, marks: &[&Mark], fencing: Fencing) -> Result<Winners, Failure>;

    /// Adds to distinct counters, and gives their rows as it left them.
    ///
    /// A counter whose window has ended starts again. No window may end later than a new one
    /// would, or a clock that stepped back would keep a client waiting for the length of the step.
    async fn count(&mut self, increments: &[Increment<'_>]) -> Result<Vec<Row>, Failure>;

    /// Inserts the answers whose keys are new, and leaves the rows of the others as they are.
    async fn keep_answers(&mut self, answers: &[&AnswerRow]) -> Result<(), Failure>;

    /// Removes up to [`ROWS_AT_ONCE`] rows that expired by `until`, and tells how many. It takes
    /// the oldest first and skips none, so a book always goes before its marks.
    async fn remove_rows(&mut self, until: i64) -> Result<u64, Failure>;

    /// Removes up to [`ROWS_AT_ONCE`] counters whose windows ended by `until`, and tells how many.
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
/// A statement that writes has the primary's number in its text, never an expression for it. A
/// replica that repeats statements would evaluate that for itself, and take the rows for its own.
#[async_trait]
pub(super) trait FenceStatements: Send {
    /// Fails with [`Reason::Withheld`](super::failure::Reason::Withheld) if the server does not
    /// tell which primary it is.
    async fn primary(&mut self) -> Result<u64, Failure>;

    async fn read_epoch(&mut self) -> Result<EpochReading, Failure>;

    /// Does nothing if there is an epoch. Its row never resets, so no release's clean-up removes it.
    async fn write_first_epoch(&mut self, primary: u64) -> Result<(), Failure>;

    /// Sets the epoch to `new` if it is `old`, and tells whether it was.
    async fn replace_epoch(&mut self, old: u64, new: u64) -> Result<bool, Failure>;

    /// Inserts the rows if the epoch is this primary's and no takeover, and tells whether it did.
    /// This only saves reading the epoch first, so a database may always decline.
    async fn insert_in_own_epoch(&mut self, _rows: &[&NewRow]) -> Result<bool, Failure> {
        Ok(false)
    }

    /// One row about the first [`ROWS_AT_ONCE`] keys after `after`: how many were `found`, and the
    /// `last_key` of them.
    async fn next_keys(&mut self, after: &str) -> Result<Vec<Row>, Failure>;

    /// Voids the rows in a range from before the takeover: it deletes the unspent contexts and
    /// the books, and closes the open chains. It must do nothing once the takeover has ended, since
    /// new rows then record no epoch.
    async fn void(&mut self, keys: KeyRange<'_>, takeover: Takeover) -> Result<(), Failure>;
}

/// Whether a statement must also find that the fence's epoch allows it.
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

    /// For a statement that could match one row at most.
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

/// Where sessions come from, whichever database they lead to.
#[async_trait]
pub(super) trait Sessions: Send + Sync {
    /// Waits for a connection. `limit` applies to that wait, and then to each statement.
    async fn open(&self, limit: Duration) -> Result<Box<dyn Database>, Failure>;
}

#[async_trait]
impl<D: Driver> Sessions for Arc<Connections<D>>
where
    Session<D>: Database,
{
    async fn open(&self, limit: Duration) -> Result<Box<dyn Database>, Failure> {
        Ok(Box::new(Arc::clone(self).session(limit).await?))
    }
}
