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
/// verified. The boxes here keep that future small.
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

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, SocketAddr};

    use bytes::Bytes;
    use futures_util::stream::BoxStream;

    use super::*;
    use crate::draft::Draft;

    /// glibc takes blocks up to this size from a cache that needs no lock.
    const QUICK_TO_ALLOCATE: usize = 1032;

    #[test]
    fn the_boxed_futures_are_quick_to_allocate() {
        type Body<'b> = &'b mut Buffered<BoxStream<'static, Result<Bytes, ()>>>;
        fn size<Inputs, F: Future>(_: impl FnOnce(Inputs) -> F) -> usize {
            size_of::<F>()
        }
        let page = size(|(arrival, claim, id, body): (Arrival<'_, NoRequest>, _, _, Body<'_>)| {
            page::verify(arrival, claim, id, body)
        });
        let context = size(|(arrival, claim, body): (Arrival<'_, NoRequest>, _, Body<'_>)| {
            context::verify(arrival, claim, body)
        });
        assert!(page.max(context) <= QUICK_TO_ALLOCATE, "a page: {page}, a context: {context}");
    }

    /// A type that has no values. It only gives the futures above a type.
    enum NoRequest {}

    impl Incoming for NoRequest {
        fn method(&self) -> &str {
            match *self {}
        }
        fn path_and_query(&self) -> (&str, &str) {
            match *self {}
        }
        fn headers(&self) -> impl Iterator<Item = (&str, &[u8])> {
            std::iter::empty()
        }
        fn authority(&self) -> Option<&str> {
            match *self {}
        }
        fn peer(&self) -> Option<IpAddr> {
            match *self {}
        }
        fn shared_connection(&self) -> Option<SocketAddr> {
            match *self {}
        }
        fn user(&self) -> Option<String> {
            match *self {}
        }
        fn rate_limit_key(&self) -> Option<String> {
            match *self {}
        }
        fn on_issue(&self, _: Draft) -> Result<Draft, Refusal> {
            match *self {}
        }
    }
}
