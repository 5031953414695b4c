//! The contract of every store.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use ash_core::answer::SealedAnswer;
use ash_core::book::BookId;
use ash_core::{ChainHash, ContextId};
use async_trait::async_trait;

use crate::{Book, KeptAnswer, Record, StoreError, UnixMillis};

/// Keeps contexts, and lets each be spent once by all who share the store.
///
/// Ids and keys compare byte for byte. Time is an argument; a store needs no clock of its own.
/// `ash_conformance::store_contract` tests an implementation. The methods for books, for answers
/// and for the store's age are optional.
///
/// Any operation may fail with [`StoreError::Overloaded`], but only if it has changed nothing and
/// never will. Where that is not certain, the error is [`StoreError::TimedOut`].
#[async_trait]
pub trait Store: Debug + Send + Sync + 'static {
    /// Keeps a new, unspent record until [`Record::keep_until`] or later. Never overwrites:
    /// a known id is [`StoreError::AlreadyExists`].
    async fn insert(&self, record: Record) -> Result<(), StoreError>;

    /// The record, also if it is spent or expired.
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

    /// Atomically makes `next` the one continuation of a spent record. Repeating the call with the
    /// same `next` succeeds. Anything else is [`StoreError::NotLinkable`].
    async fn link(&self, id: &ContextId, next: &ContextId) -> Result<(), StoreError>;

    /// Adds one to a counter, which starts again once `window` has passed since its first hit.
    /// A key is at most 255 bytes of printable ASCII.
    async fn count(
        &self,
        key: &str,
        window: Duration,
        now: UnixMillis,
    ) -> Result<Count, StoreError>;

    /// Removes a bounded batch of the entries of any kind that are no longer needed, and tells how
    /// many. Call it until that is zero. A store whose entries expire unaided has nothing to do.
    async fn clean_up(&self, now: UnixMillis) -> Result<u64, StoreError>;

    /// Whether the store implements the three methods for books. Without them, a server with books
    /// cannot be built on it.
    fn keeps_books(&self) -> bool {
        false
    }

    /// Keeps a new book, with no page spent, until [`Book::keep_until`] or later. Never overwrites:
    /// a known id is [`StoreError::AlreadyExists`].
    async fn insert_book(&self, _book: Book) -> Result<(), StoreError> {
        Err(no_books())
    }

    /// The book, also if it has expired.
    async fn get_book(&self, _id: &BookId) -> Result<Option<Book>, StoreError> {
        Err(no_books())
    }

    /// Atomically marks a page as spent, also if its book has expired. Of any number of calls, at
    /// most one succeeds, and the others fail with [`StoreError::AlreadySpent`].
    ///
    /// `book` may be the caller's old copy, so the same operation must find the book still in the
    /// store. If it is not, or if [`Book::check_page`] fails, the error is [`StoreError::NotFound`].
    /// Whatever loses the marks of spent pages, such as an eviction or a failover, must lose the
    /// book too.
    async fn spend_page(
        &self,
        _book: &Book,
        _number: u32,
        _now: UnixMillis,
    ) -> Result<(), StoreError> {
        Err(no_books())
    }

    /// A moment after which no page was accepted from any book that the store does not hold. For a
    /// store that lives in one process, it is when the store was made, or later.
    #[deprecated(note = "it compares two machines' clocks; implement and use `Store::age`")]
    fn complete_since(&self) -> Option<UnixMillis> {
        None
    }

    /// Whether the store implements the two methods for answers. Without them, a server that keeps
    /// answers cannot be built on it.
    fn keeps_answers(&self) -> bool {
        false
    }

    /// Keeps an answer until its `keep_until`. If one with this id is there already, that one stays
    /// and the call succeeds, so the server can safely try again.
    ///
    /// Losing an answer leaves a call in doubt, but never lets it run twice. So answers need no
    /// fence against a failover.
    async fn keep_answer(&self, _answer: KeptAnswer) -> Result<(), StoreError> {
        Err(no_answers())
    }

    /// The answer that is kept for a context or page, unless its `keep_until` has come.
    async fn get_answer(
        &self,
        _id: &ContextId,
        _now: UnixMillis,
    ) -> Result<Option<SealedAnswer>, StoreError> {
        Err(no_answers())
    }

    /// How long ago the store began, with nothing from before that can be spent.
    ///
    /// A client that sees from this that its context died with an earlier store signs its call
    /// again. So a wrong age can run a handler twice. Leave this at `None` if the store can begin
    /// while its predecessor still serves, as a promoted replica does.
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

/// A counter after a hit.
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

/// Bounds on how long ago a store began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreAge {
    /// It is at least this old.
    pub least: Duration,
    /// It is at most this old.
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
