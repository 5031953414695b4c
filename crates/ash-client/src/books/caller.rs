//! The key of the book cache: who is calling which server.

use reqwest::header::{ACCEPT, AUTHORIZATION, COOKIE, HeaderMap, HeaderName};
use reqwest::{Request, Url};

use crate::{clock, header_roles};

/// A request's destination, and all of its headers that could identify the user.
#[derive(Clone)]
pub(crate) struct Caller {
    pub(super) context_url: Url,
    origin: String,
    headers: HeaderMap,
}

impl Caller {
    pub(crate) fn new(context_url: &Url, request: &Request) -> Self {
        let may_identify = |name: &HeaderName| {
            header_roles::goes_to_context_route(name)
                && !header_roles::is_for_tracing(name)
                && name != ACCEPT
        };
        let headers = request.headers().iter().filter(|(name, _)| may_identify(name));
        Self {
            context_url: context_url.clone(),
            origin: clock::origin(request.url()),
            headers: headers.map(|(name, value)| (name.clone(), value.clone())).collect(),
        }
    }

    /// The number of headers in which two callers differ. `None` if they differ in `Authorization`,
    /// `Cookie`, origin or context URL, and so must not share a book.
    ///
    /// Any other header could be a credential, or just a value that changes on every call. The
    /// client cannot tell, so it tries a page of the nearest caller's book. The server refuses that
    /// page if the user differs.
    pub(super) fn distance(&self, other: &Self) -> Option<usize> {
        let agrees = |name| self.headers.get_all(name) == other.headers.get_all(name);
        let may_be_same = agrees(&AUTHORIZATION)
            && agrees(&COOKIE)
            && self.origin == other.origin
            && self.context_url == other.context_url;
        may_be_same.then(|| header_roles::differences(&self.headers, &other.headers, |_| true))
    }
}
