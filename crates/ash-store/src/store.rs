//! The trait that every store implements.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use ash_core::answer::SealedAnswer;
use ash_core::book::BookId;
use ash_core::{ChainHash, ContextId};
use async_trait::async_trait;

use crate::{Book, KeptAnswer, Record, StoreError, UnixMillis};

/// Storage for contexts. It lets each one be spent at most once, across all instances that share
/// the store.
///
/// Implement it to add a backend, and test that with `ash_conformance::store_contract`. The methods
/// for books, for answers and for the store's age are optional.
///
/// Compare ids and keys byte for byte. Methods take the time as an argument, so a store needs no
/// clock of its own.
///
/// Any operation may fail with [`StoreError::Overloaded`], but only if it has changed nothing and
/// never will. Where that is not certain, the error is [`StoreError::TimedOut`].
#[async_trait]
pub trait Store: Debug + Send + Sync + 'static {
    /// Stores a new, unspent record until at least [`Record::keep_until`]. It never overwrites one:
    /// if the id exists, it fails with [`StoreError::AlreadyExists`].
    async fn insert(&self, record: Record) -> Result<(), StoreError>;

    /// Returns the record with this id, even if it is spent or expired.
    async fn get(&self, id: &ContextId) -> Result<Option<Record>, StoreError>;

    /// Atomically marks the record as spent by the proof with this hash. Of any number of calls,
    /// at most one succeeds. The others fail as [`Record::check_spendable`] does, or with
    /// [`StoreError::NotFound`].
    async fn spend(
        &self,
        id: &ContextId,
        proof: ChainHash,
        now: UnixMillis,
    ) -> Result<(), StoreError>;

    /// Atomically records `next` as the only context that follows a spent record in a chain.
    ///
    /// It is idempotent: a second call with the same `next` succeeds. It fails with
    /// [`StoreError::NotLinkable`] if the record is unknown, unspent or linked to another context.
    async fn link(&self, id: &ContextId, next: &ContextId) -> Result<(), StoreError>;

    /// Adds one hit to a rate-limit counter. The counter resets once `window` has passed since its
    /// first hit. A key is at most 255 bytes of printable ASCII.
    async fn count(
        &self,
        key: &str,
        window: Duration,
        now: UnixMillis,
    ) -> Result<Count, StoreError>;

    /// Deletes a limited batch of entries that are no longer needed, and returns how many. Call it
    /// until it returns zero. A store whose entries expire by themselves can always return zero.
    async fn clean_up(&self, now: UnixMillis) -> Result<u64, StoreError>;

    /// Whether the store implements `insert_book`, `get_book` and `spend_page`. A server that has
    /// books turned on cannot be built without them.
    fn keeps_books(&self) -> bool {
        false
    }

    /// Stores a new book, with no page spent, until at least [`Book::keep_until`]. It never
    /// overwrites one: if the id exists, it fails with [`StoreError::AlreadyExists`].
    async fn insert_book(&self, _book: Book) -> Result<(), StoreError> {
        Err(no_books())
    }

    /// Returns the book with this id, even if it has expired.
    async fn get_book(&self, _id: &BookId) -> Result<Option<Book>, StoreError> {
        Err(no_books())
    }

    /// Atomically marks a page as spent, even if its book has expired. Of any number of calls for
    /// one page, at most one succeeds, and the others fail with [`StoreError::AlreadySpent`].
    ///
    /// `book` may come from the caller's cache, so the same atomic operation must check that the
    /// book is still stored. If it is not, or if [`Book::check_page`] fails, the error is
    /// [`StoreError::NotFound`].
    ///
    /// An eviction or failover that loses the record of spent pages must lose the book too.
    /// Otherwise those pages could be replayed.
    async fn spend_page(
        &self,
        _book: &Book,
        _number: u32,
        _now: UnixMillis,
    ) -> Result<(), StoreError> {
        Err(no_books())
    }

    /// A time after which every page that was accepted belongs to a book that is still stored. For
    /// a store in one process, it is when the store was created, or later.
    #[deprecated(note = "it compares two machines' clocks; implement and use `Store::age`")]
    fn complete_since(&self) -> Option<UnixMillis> {
        None
    }

    /// Whether the store implements `keep_answer` and `get_answer`. A server that keeps answers
    /// cannot be built without them.
    fn keeps_answers(&self) -> bool {
        false
    }

    /// Stores an answer until its `keep_until`. If an answer with this id exists, that one stays
    /// and the call succeeds, so the server can safely retry.
    ///
    /// If an answer is lost, the client does not learn its call's result, but the call cannot run
    /// twice. So answers need no protection against a failover.
    async fn keep_answer(&self, _answer: KeptAnswer) -> Result<(), StoreError> {
        Err(no_answers())
    }

    /// Returns the answer that is stored for a context or page, unless its `keep_until` has come.
    async fn get_answer(
        &self,
        _id: &ContextId,
        _now: UnixMillis,
    ) -> Result<Option<SealedAnswer>, StoreError> {
        Err(no_answers())
    }

    /// How long ago the store started afresh, with nothing from before that can still be spent.
    ///
    /// Clients use this after a restart, to prove that a refused call never reached the earlier
    /// store. They then sign that call again, so a wrong age can run a handler twice. Keep the
    /// default, `None`, if this store can start while its predecessor still serves, as a promoted
    /// replica can.
    async fn age(&self) -> Option<StoreAge> {
        None
    }
}

fn no_answers() -> StoreError {
    StoreError::backend("this store does not keep answers")
}

fn no_books() -> StoreError {
    StoreError::backend("this store does not keep books")
}

/// The state of a rate-limit counter after a hit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Count {
    /// The hits in this window, the latest included.
    pub hits: u64,
    /// When the window ends.
    pub resets_at: UnixMillis,
}

impl Count {
    /// The result of [`Store::count`].
    pub fn new(hits: u64, resets_at: UnixMillis) -> Self {
        Self { hits, resets_at }
    }
}

/// A lower and an upper bound on how long ago a store started. See [`Store::age`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreAge {
    /// The store is at least this old.
    pub least: Duration,
    /// The store is at most this old.
    pub most: Duration,
}

impl StoreAge {
    /// The result of [`Store::age`].
    pub fn new(least: Duration, most: Duration) -> Self {
        Self { least, most }
    }
}

#[async_trait]
impl<S: Store + ?Sized> Store for Arc<S> {
    async fn insert(&self, record: Record) -> Result<(), StoreError> {
        S::insert(self, record).await
    }

    async fn get(&self, id: &ContextId) -> Result<Option<Record>, StoreError> {
        S::get(self, id).await
    }

    async fn spend(
        &self,
        id: &ContextId,
        proof: ChainHash,
        now: UnixMillis,
    ) -> Result<(), StoreError> {
        S::spend(self, id, proof, now).await
    }

    async fn link(&self, id: &ContextId, next: &ContextId) -> Result<(), StoreError> {
        S::link(self, id, next).await
    }

    async fn count(
        &self,
        key: &str,
        window: Duration,
        now: UnixMillis,
    ) -> Result<Count, StoreError> {
        S::count(self, key, window, now).await
    }

    async fn clean_up(&self, now: UnixMillis) -> Result<u64, StoreError> {
        S::clean_up(self, now).await
    }

    fn keeps_books(&self) -> bool {
        S::keeps_books(self)
    }

    async fn insert_book(&self, book: Book) -> Result<(), StoreError> {
        S::insert_book(self, book).await
    }

    async fn get_book(&self, id: &BookId) -> Result<Option<Book>, StoreError> {
        S::get_book(self, id).await
    }

    async fn spend_page(
        &self,
        book: &Book,
        number: u32,
        now: UnixMillis,
    ) -> Result<(), StoreError> {
        S::spend_page(self, book, number, now).await
    }

    #[allow(deprecated)]
    fn complete_since(&self) -> Option<UnixMillis> {
        S::complete_since(self)
    }

    fn keeps_answers(&self) -> bool {
        S::keeps_answers(self)
    }

    async fn keep_answer(&self, answer: KeptAnswer) -> Result<(), StoreError> {
        S::keep_answer(self, answer).await
    }

    async fn get_answer(
        &self,
        id: &ContextId,
        now: UnixMillis,
    ) -> Result<Option<SealedAnswer>, StoreError> {
        S::get_answer(self, id, now).await
    }

    async fn age(&self) -> Option<StoreAge> {
        S::age(self).await
    }
}
