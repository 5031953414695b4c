//! A memory store with one fault, which a test can mend.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use ash_core::answer::SealedAnswer;
use ash_core::book::BookId;
use ash_core::{ChainHash, ContextId};
use ash_store::{
    Book, Count, KeptAnswer, MemoryStore, Record, Store, StoreError, UnixMillis, async_trait,
};
use tokio::sync::watch;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    None,
    SpendFails,
    SpendHangs,
    SpendIsShed,
    CountFails,
    /// The count takes effect, but its answer never comes.
    CountIsLate,
    InsertFails,
    KeepsNoBooks,
    InsertBookFails,
    InsertBookIsShed,
    GetBookFails,
    /// Its books are gone, as after an eviction.
    BooksLost,
    KeepsNoAnswers,
    AnswersFail,
    KeepAnswerHangs,
}

#[derive(Clone, Debug)]
pub struct Faulty {
    inner: MemoryStore,
    fault: watch::Sender<Fault>,
    tries_to_keep: Arc<AtomicUsize>,
}

impl Faulty {
    pub fn new(fault: Fault) -> Self {
        Self {
            inner: MemoryStore::new(),
            fault: watch::Sender::new(fault),
            tries_to_keep: Arc::default(),
        }
    }

    pub fn set(&self, fault: Fault) {
        self.fault.send_replace(fault);
    }

    pub fn tries_to_keep(&self) -> usize {
        self.tries_to_keep.load(SeqCst)
    }

    fn has(&self, fault: Fault) -> bool {
        *self.fault.borrow() == fault
    }

    async fn hang_on(&self, fault: Fault) {
        self.fault.subscribe().wait_for(|&present| present != fault).await.unwrap();
    }

    fn fail_on(&self, fault: Fault) -> Result<(), StoreError> {
        if self.has(fault) { Err(StoreError::backend("db7.internal is down")) } else { Ok(()) }
    }

    fn shed_on(&self, fault: Fault) -> Result<(), StoreError> {
        if self.has(fault) { Err(StoreError::Overloaded) } else { Ok(()) }
    }

    async fn before_spending(&self) -> Result<(), StoreError> {
        self.shed_on(Fault::SpendIsShed)?;
        self.hang_on(Fault::SpendHangs).await;
        self.fail_on(Fault::SpendFails)
    }
}

#[async_trait]
impl Store for Faulty {
    async fn insert(&self, record: Record) -> Result<(), StoreError> {
        self.fail_on(Fault::InsertFails)?;
        self.inner.insert(record).await
    }

    async fn get(&self, id: &ContextId) -> Result<Option<Record>, StoreError> {
        self.inner.get(id).await
    }

    async fn spend(
        &self,
        id: &ContextId,
        proof: ChainHash,
        now: UnixMillis,
    ) -> Result<(), StoreError> {
        self.before_spending().await?;
        self.inner.spend(id, proof, now).await
    }

    async fn link(&self, id: &ContextId, next: &ContextId) -> Result<(), StoreError> {
        self.inner.link(id, next).await
    }

    async fn count(
        &self,
        key: &str,
        window: Duration,
        now: UnixMillis,
    ) -> Result<Count, StoreError> {
        self.fail_on(Fault::CountFails)?;
        let count = self.inner.count(key, window, now).await;
        self.hang_on(Fault::CountIsLate).await;
        count
    }

    async fn clean_up(&self, now: UnixMillis) -> Result<u64, StoreError> {
        self.inner.clean_up(now).await
    }

    fn keeps_books(&self) -> bool {
        !self.has(Fault::KeepsNoBooks)
    }

    async fn insert_book(&self, book: Book) -> Result<(), StoreError> {
        self.fail_on(Fault::InsertBookFails)?;
        self.shed_on(Fault::InsertBookIsShed)?;
        self.inner.insert_book(book).await
    }

    async fn get_book(&self, id: &BookId) -> Result<Option<Book>, StoreError> {
        self.fail_on(Fault::GetBookFails)?;
        Ok(self.inner.get_book(id).await?.filter(|_| !self.has(Fault::BooksLost)))
    }

    async fn spend_page(
        &self,
        book: &Book,
        number: u32,
        now: UnixMillis,
    ) -> Result<(), StoreError> {
        self.before_spending().await?;
        if self.has(Fault::BooksLost) {
            return Err(StoreError::NotFound);
        }
        self.inner.spend_page(book, number, now).await
    }

    fn keeps_answers(&self) -> bool {
        !self.has(Fault::KeepsNoAnswers)
    }

    async fn keep_answer(&self, answer: KeptAnswer) -> Result<(), StoreError> {
        self.tries_to_keep.fetch_add(1, SeqCst);
        self.hang_on(Fault::KeepAnswerHangs).await;
        self.fail_on(Fault::AnswersFail)?;
        self.inner.keep_answer(answer).await
    }

    async fn get_answer(
        &self,
        id: &ContextId,
        now: UnixMillis,
    ) -> Result<Option<SealedAnswer>, StoreError> {
        self.fail_on(Fault::AnswersFail)?;
        self.inner.get_answer(id, now).await
    }
}
