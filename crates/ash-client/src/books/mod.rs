//! Books. A book is a batch of one-time contexts, called pages, that the client derives from one
//! key. With a page, a call needs no request to the context route.

mod book;
mod cache;
mod caller;

pub(crate) use book::Book;
pub(crate) use cache::{BookCache, BookRequest, Lookup, Offer, PageSource, PageUse, ends_book};
pub(crate) use caller::Caller;
