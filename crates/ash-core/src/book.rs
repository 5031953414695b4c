//! Books, which let a client sign many requests without fetching a context for each.
//!
//! A *book* is a batch of numbered one-time contexts, called *pages*. The server issues only the
//! book's id and secret key, and the client derives each page from them. Books are an extension of
//! ASH, but a request signed with a page has the same headers as any other.
//!
//! ```
//! use ash_core::book::{BookId, BookKey, PageId};
//! use ash_core::{Request, Timestamp, Verifier};
//!
//! // The server issues these two once.
//! let (book, key) = (BookId::generate()?, BookKey::generate()?);
//!
//! // The client signs each request with a page of its own.
//! let request = Request::new("GET", "/me");
//! let context = key.context(&book.page(7), request.binding()?);
//! let signature = context.sign_checked(&request, Timestamp::now())?;
//!
//! // The server derives the same context from the id that the request names.
//! let page = PageId::of(signature.context_id()).unwrap();
//! assert_eq!((page.book(), page.number()), (&book, 7));
//! let context = key.context(&page, request.binding()?);
//! Verifier::new().verify(signature.headers(), &request, &context, Timestamp::now())?;
//! # Ok::<(), ash_core::Error>(())
//! ```

use std::fmt;
use std::str::FromStr;

use crate::prove::random_hex;
use crate::{Binding, Context, ContextId, Error, Nonce, Result};

/// How many pages there are in each book that `ash-server` issues.
pub const PAGES: u32 = 1024;

const ID_PREFIX: &str = "ashb_";
const ID_DIGITS: usize = 32;
const KEY_DIGITS: usize = 64;

/// The id of a book: `ashb_` and 32 lower-case hexadecimal digits.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BookId(Box<str>);

impl BookId {
    /// An id with 128 bits from the system's random source.
    pub fn generate() -> Result<Self> {
        Ok(Self([ID_PREFIX, &random_hex::<16>()?].concat().into()))
    }

    /// The id as it is sent.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The id of a page in this book. Pages are numbered from 0.
    pub fn page(&self, number: u32) -> PageId {
        PageId { book: self.clone(), number }
    }

    fn read(text: &str) -> Option<Self> {
        is_lower_hex(text.strip_prefix(ID_PREFIX)?, ID_DIGITS).then(|| Self(text.into()))
    }
}

impl FromStr for BookId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::read(text).ok_or_else(|| {
            Error::invalid("a book's id must be ashb_ and 32 lower-case hexadecimal digits")
        })
    }
}

impl fmt::Display for BookId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The secret from which a book's pages are derived. Whoever sees it can sign with any of them.
///
/// It is wiped on drop and never printed.
#[derive(Clone, PartialEq, Eq)]
pub struct BookKey(Nonce);

impl BookKey {
    /// 256 bits from the system's random source.
    pub fn generate() -> Result<Self> {
        Nonce::generate().map(Self)
    }

    /// The secret itself, in lower-case hexadecimal, to store or to send to its client.
    pub fn expose(&self) -> &str {
        self.0.expose()
    }

    /// Derives a page's nonce: the HMAC of the page's id, keyed with this key's hexadecimal text.
    pub fn nonce(&self, page: &PageId) -> Nonce {
        self.0.derive(&page.context_id())
    }

    /// Derives the context with which a page signs a request to this endpoint.
    pub fn context(&self, page: &PageId, binding: Binding) -> Context {
        let id = page.context_id();
        let nonce = self.0.derive(&id);
        Context::new(id, nonce, binding)
    }
}

impl FromStr for BookKey {
    type Err = Error;

    fn from_str(hex: &str) -> Result<Self> {
        if !is_lower_hex(hex, KEY_DIGITS) {
            return Err(Error::invalid("a book's key must be 64 lower-case hexadecimal digits"));
        }
        hex.parse().map(Self)
    }
}

impl fmt::Debug for BookKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("BookKey([REDACTED])")
    }
}

/// The id of a page: its book's id, a dot, and its number in decimal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PageId {
    book: BookId,
    number: u32,
}

impl PageId {
    /// Parses a context id as a page id. Returns `None` for the id of an ordinary context.
    ///
    /// A number with a leading zero also gives `None`, so that each page has exactly one id.
    pub fn of(id: &ContextId) -> Option<Self> {
        let (book, digits) = id.as_str().split_at_checked(ID_PREFIX.len() + ID_DIGITS)?;
        let digits = digits.strip_prefix('.')?;
        let is_plain = digits.bytes().all(|byte| byte.is_ascii_digit())
            && (digits == "0" || !digits.starts_with('0'));
        let number = digits.parse().ok().filter(|_| is_plain)?;
        Some(Self { book: BookId::read(book)?, number })
    }

    /// The book that the page belongs to.
    pub fn book(&self) -> &BookId {
        &self.book
    }

    /// The page's number in its book.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// The id as a request sends it.
    pub fn context_id(&self) -> ContextId {
        let mut number = itoa::Buffer::new();
        ContextId::from_valid([self.book.as_str(), ".", number.format(self.number)].concat())
    }
}

impl fmt::Display for PageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.context_id().fmt(f)
    }
}

fn is_lower_hex(text: &str, digits: usize) -> bool {
    text.len() == digits && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}
