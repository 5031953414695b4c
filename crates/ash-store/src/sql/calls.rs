//! Each call of [`Store`] becomes an operation in the queue of its kind.

use std::time::Duration;

use ash_core::answer::SealedAnswer;
use ash_core::book::BookId;
use ash_core::{ChainHash, ContextId};
use async_trait::async_trait;
use tokio::time::Instant;

use super::database::{Link, ROWS_AT_ONCE, Spend};
use super::epoch::EPOCH_KEY;
use super::operations::{Hit, Read, Verdict};
use super::rows::{self, AnswerRow, Mark};
use super::statement::millis;
use super::store::SqlStore;
use crate::{Book, Count, KeptAnswer, RETENTION, Record, Store, StoreError, UnixMillis};

#[async_trait]
impl Store for SqlStore {
    async fn insert(&self, record: Record) -> Result<(), StoreError> {
        self.inserts.submit(record.into()).await
    }

    async fn get(&self, id: &ContextId) -> Result<Option<Record>, StoreError> {
        let row = self.reads.submit(Read(id.as_str().into())).await?;
        row.map(|row| rows::read_record(id, &row).map_err(StoreError::Backend)).transpose()
    }

    async fn spend(
        &self,
        id: &ContextId,
        proof: ChainHash,
        now: UnixMillis,
    ) -> Result<(), StoreError> {
        let spend = Spend { id: id.clone(), proof_hash: proof.to_string(), now };
        let started = Instant::now();
        if self.spends.submit(spend).await? == Verdict::Won {
            return Ok(());
        }
        let record = self.limited(started, self.get(id)).await?;
        record.ok_or(StoreError::NotFound)?.check_spendable(now)?;
        // The update matched no row, yet the record is spendable. It was inserted after the update
        // ran.
        Err(StoreError::NotFound)
    }

    async fn link(&self, id: &ContextId, next: &ContextId) -> Result<(), StoreError> {
        let link = Link { id: id.clone(), next: next.clone() };
        match self.links.submit(link).await? {
            Verdict::Won => Ok(()),
            Verdict::Lost => Err(StoreError::NotLinkable),
        }
    }

    async fn count(
        &self,
        key: &str,
        window: Duration,
        now: UnixMillis,
    ) -> Result<Count, StoreError> {
        if key == EPOCH_KEY {
            return Err(StoreError::backend("a counter's key must be printable ASCII"));
        }
        self.hits.submit(Hit { key: key.into(), window, now }).await
    }

    async fn clean_up(&self, now: UnixMillis) -> Result<u64, StoreError> {
        let session = || self.sessions.open(self.options.timeout);
        // Stay below `i64::MAX`, which means "never expires" and keeps the fence's epoch row.
        let until = |time| millis(time).min(i64::MAX - 1);

        let remove_counters = async {
            let mut database = session().await?;
            // Check the epoch here too. An idle store would otherwise miss a failover and
            // fail-back.
            self.fence.update_epoch(&mut *database).await?;
            Ok(database.remove_counters(until(now)).await?)
        };
        let counters = self.limited(Instant::now(), remove_counters).await?;

        // Take a new session for each statement, so that requests can run in between.
        let remove_rows = async || Ok(session().await?.remove_rows(until(now - RETENTION)).await?);
        let mut rows = 0;
        while rows < ROWS_AT_ONCE
            && let removed @ 1.. = self.limited(Instant::now(), remove_rows()).await?
        {
            rows += removed;
        }
        Ok(counters + rows)
    }

    fn keeps_books(&self) -> bool {
        true
    }

    async fn insert_book(&self, book: Book) -> Result<(), StoreError> {
        self.inserts.submit(book.into()).await
    }

    async fn get_book(&self, id: &BookId) -> Result<Option<Book>, StoreError> {
        let row = self.reads.submit(Read(rows::book_key(id))).await?;
        row.map(|row| rows::read_book(id, &row).map_err(StoreError::Backend)).transpose()
    }

    async fn spend_page(
        &self,
        book: &Book,
        number: u32,
        now: UnixMillis,
    ) -> Result<(), StoreError> {
        book.check_page(number, now)?;
        let started = Instant::now();
        if self.marks.submit(Mark::new(book, number, now)).await? == Verdict::Won {
            return Ok(());
        }
        self.limited(started, self.get_book(&book.id)).await?.ok_or(StoreError::NotFound)?;
        Err(StoreError::AlreadySpent)
    }

    fn keeps_answers(&self) -> bool {
        true
    }

    async fn keep_answer(&self, answer: KeptAnswer) -> Result<(), StoreError> {
        let row = AnswerRow::new(answer)?;
        self.answers.submit(row).await
    }

    async fn get_answer(
        &self,
        id: &ContextId,
        now: UnixMillis,
    ) -> Result<Option<SealedAnswer>, StoreError> {
        let row = self.answer_reads.submit(Read(rows::answer_key(id)?)).await?;
        row.map_or(Ok(None), |row| rows::read_answer(&row, now).map_err(StoreError::Backend))
    }
}

impl SqlStore {
    /// Runs a step in what is left of the timeout of a call that began at `started`.
    async fn limited<T>(
        &self,
        started: Instant,
        work: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let left = self.options.timeout.saturating_sub(started.elapsed());
        tokio::time::timeout(left, work).await.map_err(|_| StoreError::TimedOut)?
    }
}
