//! A book and its spent pages as one Redis string, so that an eviction or a flush cannot remove one
//! without the other.
//!
//! | Bytes | What they hold |
//! |---|---|
//! | 40 | The id of the primary that it was written on, or dashes if the fence was off |
//! | 128 | A bit for each page, set when the page is spent |
//! | 64 × 8 | The attempts that spent the latest pages |
//! | The rest | The part that never changes, as JSON |

use ash_core::book::{BookId, PAGES};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Book, StoreError, UnixMillis};

/// The length of a replication id. The Lua scripts hard-code it too.
const PRIMARY_BYTES: u32 = 40;

const ATTEMPTS_START: u32 = PRIMARY_BYTES + PAGES / u8::BITS;
/// How many attempt ids a book keeps, in slots indexed by the page's number modulo this.
///
/// A retried spend finds its own id there, and succeeds. If another page has overwritten the slot
/// meanwhile, the retry is refused as a replay, which is the safe outcome.
const ATTEMPTS_KEPT: u32 = 64;
const ATTEMPT_BYTES: u32 = u64::BITS / u8::BITS;
const JSON_START: usize = (ATTEMPTS_START + ATTEMPTS_KEPT * ATTEMPT_BYTES) as usize;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct BookJson<'a> {
    key: &'a str,
    mode: &'a str,
    issued_at_ms: u64,
    expires_at_ms: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    details: Option<Box<str>>,
    attempt: &'a str,
}

/// The bit that marks a page as spent.
pub(super) fn mark_bit(page: u32) -> u32 {
    PRIMARY_BYTES * u8::BITS + page
}

/// The offset of the slot for the id of the attempt that spent a page.
pub(super) fn attempt_offset(page: u32) -> u32 {
    ATTEMPTS_START + page % ATTEMPTS_KEPT * ATTEMPT_BYTES
}

/// Encodes a book without the primary's id, which the Lua script prepends.
pub(super) fn encode(book: &Book, attempt: &str) -> Result<Zeroizing<Vec<u8>>, StoreError> {
    let fields = BookJson {
        key: book.key.expose(),
        mode: book.mode.as_str(),
        issued_at_ms: book.issued_at.0,
        expires_at_ms: book.expires_at.0,
        details: book.details.clone(),
        attempt,
    };
    let mut value = Zeroizing::new(vec![0; JSON_START - PRIMARY_BYTES as usize]);
    serde_json::to_writer(&mut *value, &fields).map_err(StoreError::backend)?;
    Ok(value)
}

pub(super) fn decode(id: &BookId, value: &[u8]) -> Result<Book, StoreError> {
    // Discard serde_json's error, which could quote the value and so leak the book's key.
    let fields = value.get(JSON_START..).and_then(|json| serde_json::from_slice(json).ok());
    let fields: BookJson<'_> =
        fields.ok_or_else(|| StoreError::backend("the Redis key does not hold a book"))?;
    Ok(Book {
        id: id.clone(),
        key: fields.key.parse().map_err(StoreError::backend)?,
        mode: fields.mode.parse().map_err(StoreError::backend)?,
        issued_at: UnixMillis(fields.issued_at_ms),
        expires_at: UnixMillis(fields.expires_at_ms),
        details: fields.details,
    })
}
