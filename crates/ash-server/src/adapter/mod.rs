//! What it takes to put a [`Server`] into a web framework.
//!
//! An adapter implements [`Adapter`], wraps the request's body in a [`Buffered`], and decides
//! nothing itself:
//!
//! - Its middleware calls [`Server::screen`] and then [`Guard::verify`], and makes the
//!   [`changes_after_verifying`] to the handler's response. Where [`Guard::kept_call`] gives a
//!   [`KeptCall`], it verifies through that instead.
//! - Its body extractor calls [`Server::require`].
//! - Its context route calls [`Server::answer_context_request`].
//! - Before it sends a response that one of these has made, it calls [`Server::leftover`].

mod guard;
pub(crate) mod hooks;
mod outcome;
pub(crate) mod server;
#[cfg(feature = "test-util")]
pub(crate) mod testing;

use std::net::{IpAddr, SocketAddr};

#[doc(hidden)]
pub use crate::answers::{Claim, Ticket};
pub use crate::answers::{KeptCall, LeftBehind, ResponseHead};
pub use crate::body::{Buffered, Leftover};
use crate::response::Refusal;
pub use crate::response::{HeaderChange, Reply, changes_after_verifying};
pub use guard::Guard;
pub use outcome::Outcome;
use server::Server;
#[cfg(feature = "test-util")]
pub use testing::{Probe, SignedHead};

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

    /// Sets a header, unless the response has one of that name. The server uses it to put
    /// `x-ash-error` on the application's own responses to refusals.
    fn add_header(_response: &mut Self::Response, _name: &'static str, _value: &str) {}

    /// Gives a response the status `to`, if it has the status `from`. The server uses it to apply
    /// `standard_statuses` to the application's own responses to refusals.
    fn replace_status(_response: &mut Self::Response, _from: u16, _to: u16) {}

    /// The host and port in the request's target, which is where HTTP/2 has them. The server uses
    /// it for `bind_headers`, where a request has no `Host` header.
    fn authority(_request: &Self::Request) -> Option<&str> {
        None
    }

    /// For a request that shares its connection with others at the same time, as in HTTP/2: the
    /// peer's address and port. Where that is unknown, any fixed address will do.
    fn shared_connection(_request: &Self::Request) -> Option<SocketAddr> {
        None
    }
}
