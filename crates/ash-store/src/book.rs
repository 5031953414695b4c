//! What a store keeps about a book.

use ash_core::Mode;
use ash_core::book::{BookId, BookKey, PAGES};

use crate::record::keep_until;
use crate::{StoreError, UnixMillis};

/// A stored book: a batch of one-time contexts, called pages, that are derived from one key. A
/// store must return every field unchanged.
///
/// This type does not say which pages are spent. Each store tracks that in its own way: see
/// [`Store::spend_page`](crate::Store::spend_page).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Book {
    /// The book's id, under which it is stored.
    pub id: BookId,
    /// The secret from which its pages are derived.
    pub key: BookKey,
    /// The mode of its pages.
    pub mode: Mode,
    /// When it was issued.
    pub issued_at: UnixMillis,
    /// When the book expires. The server refuses its pages from this moment on.
    pub expires_at: UnixMillis,
    /// The server's other data about the book, such as its user. A store treats it as opaque text.
    pub details: Option<Box<str>>,
}

impl Book {
    /// A book of [`PAGES`] pages, with no details.
    pub fn new(
        id: BookId,
        key: BookKey,
        mode: Mode,
        issued_at: UnixMillis,
        expires_at: UnixMillis,
    ) -> Self {
        Self { id, key, mode, issued_at, expires_at, details: None }
    }

    /// When a store may delete the book: [`RETENTION`](crate::RETENTION) after it expires.
    pub fn keep_until(&self) -> UnixMillis {
        keep_until(self.expires_at)
    }

    /// Checks a page before a store marks it as spent. It fails with [`StoreError::NotFound`] if
    /// the number is outside the book. It also does so from [`keep_until`](Self::keep_until) on,
    /// because the record of which pages are spent may have been deleted by then.
    pub fn check_page(&self, number: u32, now: UnixMillis) -> Result<(), StoreError> {
        if number >= PAGES || now >= self.keep_until() {
            return Err(StoreError::NotFound);
        }
        Ok(())
    }
}
