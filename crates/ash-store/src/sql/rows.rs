//! How contexts, books, spent pages and answers are stored in a single table.
//!
//! The key of every row but a context's has a colon in it, which a context id cannot have. So no
//! release can read, spend or continue such a row as a context.

use std::error::Error;
use std::time::Duration;

use ash_core::answer::SealedAnswer;
use ash_core::book::BookId;
use ash_core::{Binding, BodyHash, ContextId, Mode, Nonce};
use zeroize::Zeroizing;

use super::epoch::is_row_epoch;
use super::statement::Row;
use crate::{Book, KeptAnswer, Record, StoreError, UnixMillis};

/// The width of the column `context_id`.
const MAX_KEY_BYTES: usize = 256;

/// A mark expires at least this long after its book. So the book is deleted in an earlier clean-up
/// pass, whatever the order of deletion, and every instance has stopped spending its pages.
const MARK_MARGIN: Duration = Duration::from_secs(120);

/// A mark's expiry is rounded up to this many milliseconds. The marks of many books are then
/// adjacent in the expiry index, so a commit writes fewer index pages.
const MARK_ROUNDING: u64 = 60_000;

type DamagedRow = Box<dyn Error + Send + Sync>;

/// The row of a new context or book.
pub(super) struct NewRow {
    pub(super) key: String,
    binding: Option<Binding>,
    mode: Option<Mode>,
    pub(super) issued_at: UnixMillis,
    pub(super) expires_at: UnixMillis,
    /// A context's nonce, or a book's key.
    secret: Option<Zeroizing<String>>,
    details: Option<Box<str>>,
}

impl NewRow {
    /// A row with nothing in it, which expired in 1970.
    pub(super) fn expired(key: String) -> Self {
        let (issued_at, expires_at) = (UnixMillis(0), UnixMillis(0));
        Self { key, binding: None, mode: None, issued_at, expires_at, secret: None, details: None }
    }

    pub(super) fn binding(&self) -> &str {
        self.binding.as_ref().map_or("", Binding::as_str)
    }

    pub(super) fn mode(&self) -> Option<&str> {
        self.mode.map(Mode::as_str)
    }

    pub(super) fn secret(&self) -> Option<&str> {
        self.secret.as_deref().map(String::as_str)
    }

    pub(super) fn details(&self) -> Option<&str> {
        self.details.as_deref()
    }
}

impl From<Record> for NewRow {
    fn from(record: Record) -> Self {
        let Record { id, nonce, binding, mode, issued_at, expires_at, details, .. } = record;
        let secret = nonce.as_ref().map(Nonce::expose).map(|nonce| nonce.to_owned().into());
        let key = id.as_str().into();
        Self { key, binding: Some(binding), mode, issued_at, expires_at, secret, details }
    }
}

impl From<Book> for NewRow {
    fn from(book: Book) -> Self {
        let Book { id, key, mode, issued_at, expires_at, details } = book;
        let (key, secret) = (book_key(&id), Some(key.expose().to_owned().into()));
        Self { key, binding: None, mode: Some(mode), issued_at, expires_at, secret, details }
    }
}

/// A "mark": the row that records that one page of a book is spent.
pub(super) struct Mark {
    pub(super) key: String,
    pub(super) book_key: String,
    pub(super) spent_at: UnixMillis,
    pub(super) expires_at: UnixMillis,
}

impl Mark {
    pub(super) fn new(book: &Book, number: u32, spent_at: UnixMillis) -> Self {
        let earliest = (book.expires_at + MARK_MARGIN).0;
        Self {
            key: format!("page:{}.{number}", book.id),
            book_key: book_key(&book.id),
            spent_at,
            expires_at: UnixMillis(earliest.div_ceil(MARK_ROUNDING).saturating_mul(MARK_ROUNDING)),
        }
    }
}

/// The row of a kept answer. It is written as consumed, so that a failover does not void it.
pub(super) struct AnswerRow {
    pub(super) key: String,
    /// Stored in the columns `issued_at` and `consumed_at`.
    pub(super) kept_at: UnixMillis,
    /// Stored in the column `expires_at`.
    pub(super) keep_until: UnixMillis,
    /// Stored in the column `details`.
    pub(super) sealed: Box<str>,
}

impl AnswerRow {
    pub(super) fn new(answer: KeptAnswer) -> Result<Self, StoreError> {
        let KeptAnswer { id, sealed, kept_at, keep_until, .. } = answer;
        Ok(Self { key: answer_key(&id)?, kept_at, keep_until, sealed: sealed.as_str().into() })
    }
}

pub(super) fn book_key(id: &BookId) -> String {
    ["book:", id.as_str()].concat()
}

/// The key of an answer's row. An id that is too long to fit with the prefix is hashed. The
/// database might otherwise truncate the key, and one context could get another's answer.
pub(super) fn answer_key(id: &ContextId) -> Result<String, StoreError> {
    let key = ["answer:", id.as_str()].concat();
    if key.len() <= MAX_KEY_BYTES {
        return Ok(key);
    }
    Ok(format!("answer:sha256:{}", BodyHash::of(id.as_str()).map_err(StoreError::backend)?))
}

pub(super) fn key_of(row: &Row) -> sqlx::Result<&str> {
    row.text("context_id").map(Option::unwrap_or_default)
}

pub(super) fn read_record(id: &ContextId, row: &Row) -> Result<Record, DamagedRow> {
    let next = row.text("next_context_id")?.filter(|next| !is_row_epoch(next));
    Ok(Record {
        id: id.clone(),
        nonce: row.text("nonce")?.map(str::parse).transpose()?,
        binding: Binding::verbatim(row.text("binding")?.unwrap_or_default())?,
        mode: row.text("mode")?.map(str::parse).transpose()?,
        issued_at: UnixMillis(row.integer("issued_at")?),
        expires_at: UnixMillis(row.integer("expires_at")?),
        details: row.text("details")?.map(Box::from),
        spent_at: row.optional_integer("consumed_at")?.map(UnixMillis),
        proof_hash: row.text("proof_hash")?.map(str::parse).transpose()?,
        next: next.map(str::parse).transpose()?,
    })
}

pub(super) fn read_book(id: &BookId, row: &Row) -> Result<Book, DamagedRow> {
    Ok(Book {
        id: id.clone(),
        key: row.text("nonce")?.unwrap_or_default().parse()?,
        mode: row.text("mode")?.unwrap_or_default().parse()?,
        issued_at: UnixMillis(row.integer("issued_at")?),
        expires_at: UnixMillis(row.integer("expires_at")?),
        details: row.text("details")?.map(Box::from),
    })
}

/// Reads an answer, or returns `None` if it has expired. Its row stays until the next clean-up.
pub(super) fn read_answer(row: &Row, now: UnixMillis) -> Result<Option<SealedAnswer>, DamagedRow> {
    if now >= UnixMillis(row.integer("expires_at")?) {
        return Ok(None);
    }
    Ok(Some(row.text("details")?.unwrap_or_default().parse()?))
}
