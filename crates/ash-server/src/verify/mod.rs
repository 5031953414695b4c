//! Verifies a request. The numbered steps match those in `docs/protocol.md`.
//!
//! A request is signed either with a single context (`context.rs`) or with a page of a book
//! (`page.rs`). Each of those files has its steps in order. The other files hold the steps that
//! both share.

mod context;
mod page;

mod arrival;
mod caller;
mod endpoint;
mod facts;
mod proof;
mod scheme;
mod unspendable;

use ash_core::book::PageId;

use crate::body::{Buffered, Chunks};
use crate::request::Incoming;
use crate::response::Refusal;
pub(crate) use arrival::Arrival;
pub use facts::Facts;
use scheme::Claim;

/// Verifies a request, and spends its context or page.
///
/// Frameworks allocate and copy the middleware's future for every request, even one that is not
/// verified. The boxes here keep that future small. Keep it, and the future for a page, under 1 KiB
/// each, because glibc allocates such small blocks from a faster cache.
pub(crate) async fn verify(
    arrival: Arrival<'_, impl Incoming>,
    body: &mut Buffered<impl Chunks>,
) -> Result<Facts, Refusal> {
    let Arrival { state, request, rules, .. } = arrival;

    // 1. Check the headers, then the timestamp.
    let claim = Box::new(Claim::read(request, &state.settings, &rules, state.now().into())?);

    // Treat a page id as a page even if this instance has books off, as long as its store supports
    // them. While books are being rolled out or back, the instance can then tell the client that
    // its page is unused, so that the client can sign again.
    match PageId::of(claim.context_id()).filter(|_| state.store.keeps_books()) {
        Some(page) => {
            let verdict = Box::pin(page::verify(arrival, claim, page, body)).await;
            verdict.inspect_err(|refusal| page::refund_dropped_book(arrival, refusal))
        }
        None => Box::pin(context::verify(arrival, claim, body)).await,
    }
}
