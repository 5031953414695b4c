//! Issuing a book.

use std::collections::BTreeSet;

use ash_core::book::{BookId, BookKey, PAGES};
use ash_store::{Book, StoreError, UnixMillis};
use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::request::Incoming;
use crate::request::bound_headers::BoundHeaders;
use crate::response::{Refusal, report};
use crate::routes::BookRoutes;
use crate::state::State;
use crate::state::details::{BookDetails, encode};
use crate::wait::WaitLimit;

/// A book as it is sent to the client.
pub(super) struct IssuedBook {
    book: Book,
    routes: BookRoutes,
    /// The names of the bound headers. A client needs a separate book for each combination of their
    /// values.
    vary: BTreeSet<String>,
}

/// Creates and stores a book. Returns `None` if storing it failed and the client should get its
/// context [without a book](sends_context_alone).
pub(super) async fn issue_book(
    state: &State,
    request: &impl Incoming,
    public_prefix: &str,
    wait: &mut WaitLimit,
) -> Result<Option<IssuedBook>, Refusal> {
    let (settings, now) = (&state.settings, UnixMillis::from(state.now()));
    let expires_at = now + settings.book_lifetime.unwrap_or(settings.lifetime);
    let mut book =
        Book::new(BookId::generate()?, BookKey::generate()?, settings.mode, now, expires_at);
    let vary = settings.bound_headers.clone();
    book.details = encode(&BookDetails {
        // Without an address, the book's pages fail only on routes under `bind_address`.
        address: settings.proxies.client(request).ok(),
        user: request.user(),
        headers: BoundHeaders::of(&vary, &request.headers_named(&vary))?,
        prefix: public_prefix.to_owned(),
    })?;
    if let Err(cause) = wait.run(state.store.insert_book(book.clone())).await {
        if !sends_context_alone(state, &cause) {
            return Err(cause.into());
        }
        report::book_not_issued(&cause);
        return Ok(None);
    }
    report::book_issued();
    let mut routes = state.routes.book_routes(public_prefix);
    if !state.announces_answers() {
        routes.answers.clear();
    }
    Ok(Some(IssuedBook { book, routes, vary }))
}

/// Whether to send the context without a book, instead of failing the request, when the book cannot
/// be stored.
///
/// A client that gets no book does not ask again for a minute. It then fetches a context for each
/// call, which uses up its rate limit and triples its load on a store that is already slow. A
/// refusal costs it only one call, so refuse unless the problem is likely to last.
fn sends_context_alone(state: &State, cause: &StoreError) -> bool {
    match cause {
        StoreError::Full => true,
        StoreError::Backend(_) => state.settings.rate_limit_max == 0,
        _ => false,
    }
}

impl Serialize for IssuedBook {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { book, routes, vary } = self;
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("id", book.id.as_str())?;
        map.serialize_entry("key", book.key.expose())?;
        map.serialize_entry("pages", &PAGES)?;
        map.serialize_entry("issuedAt", &book.issued_at.0)?;
        map.serialize_entry("expiresAt", &book.expires_at.0)?;
        map.serialize_entry("mode", book.mode.as_str())?;
        map.serialize_entry("covers", &routes.covers)?;
        map.serialize_entry("except", &routes.except)?;
        if !routes.answers.is_empty() {
            map.serialize_entry("answers", &routes.answers)?;
        }
        if !vary.is_empty() {
            map.serialize_entry("vary", vary)?;
        }
        map.end()
    }
}
