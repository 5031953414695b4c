//! Verifying a request, in the steps that the manual's page on the protocol numbers.
//!
//! A request is signed with a context of its own or with a page of a book. Each kind has a file
//! that reads as its steps from top to bottom; the other files hold the steps that both take.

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

/// Frameworks allocate and copy the middleware's future for each request, verified or not. The
/// boxes here keep that future small. Keep it and a page's future under 1 KiB each, since glibc
/// allocates such blocks from a quicker cache.
pub(crate) async fn verify(
    arrival: Arrival<'_, impl Incoming>,
    body: &mut Buffered<impl Chunks>,
) -> Result<Facts, Refusal> {
    let Arrival { state, request, rules, .. } = arrival;

    // 1. The headers, then the timestamp.
    let claim = Box::new(Claim::read(request, &state.settings, &rules, state.now().into())?);

    // An instance with books off still reads a page as one, if its store can. It can then tell the
    // client that the page is unused, while a fleet turns books on or off.
    match PageId::of(claim.context_id()).filter(|_| state.store.keeps_books()) {
        Some(page) => {
            let verdict = Box::pin(page::verify(arrival, claim, page, body)).await;
            verdict.inspect_err(|refusal| page::refund_dropped_book(arrival, refusal))
        }
        None => Box::pin(context::verify(arrival, claim, body)).await,
    }
}
