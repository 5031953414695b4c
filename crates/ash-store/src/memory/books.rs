//! Books as the memory store keeps them: each with a bit for every page.

use ash_core::book::{BookId, PAGES};
use hashbrown::HashTable;

use super::packed::BYTES_PER_UNIT;
use crate::{Book, StoreError, UnixMillis};

/// The books of one shard, with their hashes.
#[derive(Default)]
pub(super) struct Books(HashTable<(u64, Box<KeptBook>)>);

impl Books {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn insert(&mut self, hash: u64, kept: KeptBook) -> Result<(), StoreError> {
        if self.find(hash, &kept.book.id).is_some() {
            return Err(StoreError::AlreadyExists);
        }
        self.0.insert_unique(hash, (hash, Box::new(kept)), |(hash, _)| *hash);
        Ok(())
    }

    pub(super) fn find(&mut self, hash: u64, id: &BookId) -> Option<&mut KeptBook> {
        self.0.find_mut(hash, |(_, kept)| kept.book.id == *id).map(|(_, kept)| &mut **kept)
    }

    /// Removes and returns the books whose retention has ended.
    pub(super) fn sweep(&mut self, now: UnixMillis) -> Vec<KeptBook> {
        let expired = self.0.extract_if(|(_, kept)| now >= kept.book.keep_until());
        let swept = expired.map(|(_, kept)| *kept).collect();
        if self.0.len() < self.0.capacity() / 8 {
            self.0.shrink_to_fit(|(hash, _)| *hash);
        }
        swept
    }
}

/// A book, with a bit for each spent page. They are one value, so they are always removed together.
pub(super) struct KeptBook {
    book: Book,
    spent: [u8; PAGES.div_ceil(u8::BITS) as usize],
}

impl KeptBook {
    pub(super) fn new(book: Book) -> Self {
        Self { book, spent: [0; _] }
    }

    pub(super) fn book(&self) -> &Book {
        &self.book
    }

    /// How many units of the store's capacity the book takes. Spending does not change that.
    pub(super) fn weight(&self) -> usize {
        let Book { id, key, details, .. } = &self.book;
        let texts = [id.as_str(), key.expose(), details.as_deref().unwrap_or_default()];
        (texts.map(str::len).iter().sum::<usize>() + self.spent.len()).div_ceil(BYTES_PER_UNIT)
    }

    pub(super) fn spend(&mut self, number: u32, now: UnixMillis) -> Result<(), StoreError> {
        self.book.check_page(number, now)?;
        let byte = self.spent.get_mut((number / u8::BITS) as usize).ok_or(StoreError::NotFound)?;
        let bit = 1 << (number % u8::BITS);
        if *byte & bit != 0 {
            return Err(StoreError::AlreadySpent);
        }
        *byte |= bit;
        Ok(())
    }
}
