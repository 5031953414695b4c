//! A cache of recent books, so that a page costs one store operation instead of two. It holds only
//! a book's immutable data, not which pages are spent.
//!
//! A stale entry is harmless: the store spends a page only if it still holds the book.

use std::sync::Arc;

use ash_core::book::BookId;
use ash_store::{Book, Store, StoreError};
use quick_cache::sync::Cache;

use super::details::{BookDetails, decode};
use crate::wait::WaitLimit;

/// The number of books in the cache. That many take a few megabytes.
const CAPACITY: usize = 16 * 1024;

/// A book with its details decoded. Its key is zeroized when it is dropped.
pub(crate) struct OpenBook {
    pub(crate) book: Book,
    pub(crate) details: BookDetails,
}

pub(crate) struct BookCache(Cache<BookId, Arc<OpenBook>>);

impl BookCache {
    pub(super) fn new() -> Self {
        Self(Cache::new(CAPACITY))
    }

    /// Gets a book from the cache, or else from the store. Misses are not cached.
    pub(crate) async fn open(
        &self,
        id: &BookId,
        store: &dyn Store,
        wait: &mut WaitLimit,
    ) -> Result<Option<Arc<OpenBook>>, StoreError> {
        if let Some(open) = self.0.get(id) {
            return Ok(Some(open));
        }
        let Some(book) = wait.run(store.get_book(id)).await? else { return Ok(None) };
        let open = Arc::new(OpenBook { details: decode(book.details.as_deref())?, book });
        self.0.insert(id.clone(), Arc::clone(&open));
        Ok(Some(open))
    }

    pub(crate) fn forget(&self, id: &BookId) {
        self.0.remove(id);
    }
}
