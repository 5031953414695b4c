//! What it takes to put a [`Server`] into a web framework.
//!
//! An adapter implements [`Adapter`], wraps the request's body in a [`Buffered`], and calls
//! [`Server::guard`] from its middleware, [`Server::require`] from its body extractor and
//! [`Server::answer_context_request`] from its context route. It decides nothing itself.

use std::net::IpAddr;

pub use crate::body::Buffered;
pub use crate::guard::Outcome;
#[cfg(feature = "test-util")]
pub use crate::testing::SignedHead;
use crate::{Refusal, Server};

/// Translates a framework's requests and responses. The implementing type is the handle that
/// applications hold, and what [`Builder::build`](crate::Builder::build) returns.
pub trait Adapter: Sized + 'static {
    /// A request without its body. The application's hooks get this.
    type Request;
    /// A response.
    type Response;

    /// Wraps a configured server.
    fn from_server(server: Server<Self>) -> Self;

    /// The method, as sent.
    fn method(request: &Self::Request) -> &str;

    /// The path and the query as sent, before any router took off a prefix.
    fn path_and_query(request: &Self::Request) -> (&str, &str);

    /// Every header, with its name in lower case. Those of one name come in the order sent.
    fn headers(request: &Self::Request) -> impl Iterator<Item = (&str, &[u8])>;

    /// The address of the socket's other end.
    fn peer(request: &Self::Request) -> Option<IpAddr>;

    /// The outcome that the adapter has stored with the request.
    fn outcome(request: &Self::Request) -> Option<Outcome<Self>>;

    /// Makes a response.
    fn respond(reply: Reply) -> Self::Response;

    /// Stores a refusal with its response, for outer middleware to find.
    fn attach(refusal: Refusal, response: &mut Self::Response);
}

/// A response that the server makes itself.
#[non_exhaustive]
pub struct Reply {
    /// The status.
    pub status: u16,
    /// The reason phrase, where the status is one of ASH's own.
    pub reason: Option<&'static str>,
    /// The headers, with their names in lower case.
    pub headers: Vec<(&'static str, String)>,
    /// The body.
    pub body: String,
}

impl Reply {
    pub(crate) fn empty(status: u16) -> Self {
        Self { status, reason: None, headers: Vec::new(), body: String::new() }
    }

    pub(crate) fn json(status: u16, body: &impl serde::Serialize) -> Self {
        let Ok(body) = serde_json::to_string(body) else { return Self::empty(500) };
        let headers = [("content-type", "application/json"), ("cache-control", "no-store")];
        let headers = headers.map(|(name, value)| (name, value.to_owned())).into();
        Self { status, reason: None, headers, body }
    }
}

/// The body may hold a nonce.
impl std::fmt::Debug for Reply {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Reply").field("status", &self.status).finish_non_exhaustive()
    }
}

/// The first header of this lower-case name.
pub(crate) fn header<'r, A: Adapter>(request: &'r A::Request, name: &str) -> Option<&'r [u8]> {
    A::headers(request).find(|(known, _)| *known == name).map(|(_, value)| value)
}
