//! The API for writing an adapter, which connects a [`Server`] to a web framework. Applications do
//! not need this module. The source of `ash-axum` is a complete example.
//!
//! An adapter implements [`Adapter`], and wraps each request's body in a [`Buffered`]. It makes no
//! decisions itself, but calls the server:
//!
//! - **Middleware** calls [`Server::screen`], and then [`Guard::verify`]. It applies
//!   [`changes_after_verifying`] to the handler's response. If [`Guard::kept_call`] returns a
//!   [`KeptCall`], it verifies through that instead of the guard.
//! - **A body extractor** calls [`Server::require`].
//! - **The context route** calls [`Server::answer_context_request`].
//! - **Before it sends a response that the server made**, such as a refusal, each of these calls
//!   [`Server::leftover`] to drain the request's body.
//!
//! An adapter that is built this way keeps the handler's own response as the answer. The hooks for
//! a separate answers layer, as in `ash-axum`, are hidden and meant only for our own adapters.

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

/// Translates a web framework's requests and responses for the server.
///
/// Implement it on the handle that applications hold, such as `ash_axum::Ash`.
/// [`Builder::build`](crate::Builder::build) returns that type.
pub trait Adapter: Sized + 'static {
    /// The framework's request, without its body. The application's hooks receive this type.
    type Request;
    /// The framework's response.
    type Response;

    /// Wraps a configured server.
    fn from_server(server: Server<Self>) -> Self;

    /// The method, as sent.
    fn method(request: &Self::Request) -> &str;

    /// The path and query as sent, before any router stripped a prefix.
    fn path_and_query(request: &Self::Request) -> (&str, &str);

    /// All headers, with lower-case names. Repeated headers must be in the order in which they were
    /// sent.
    fn headers(request: &Self::Request) -> impl Iterator<Item = (&str, &[u8])>;

    /// The IP address of the connection's peer, which may be a proxy.
    fn peer(request: &Self::Request) -> Option<IpAddr>;

    /// The [`Outcome`] that the adapter stored in the request after verifying it, if any.
    fn outcome(request: &Self::Request) -> Option<Outcome<Self>>;

    /// Converts a reply from the server into the framework's response.
    fn respond(reply: Reply) -> Self::Response;

    /// Stores a refusal in its response's extensions, where outer middleware can find it.
    fn attach(refusal: Refusal, response: &mut Self::Response);

    /// Sets a header, unless the response has one of that name. The server uses it to put
    /// `x-ash-error` on the application's own responses to refusals.
    fn add_header(_response: &mut Self::Response, _name: &'static str, _value: &str) {}

    /// Changes a response's status to `to`, if it is `from`. The server uses it to apply
    /// `standard_statuses` to the application's own responses to refusals.
    fn replace_status(_response: &mut Self::Response, _from: u16, _to: u16) {}

    /// The host and port in the request's URI. HTTP/2 sends them there instead of in a `Host`
    /// header. The server needs them if `bind_headers` names `host`.
    fn authority(_request: &Self::Request) -> Option<&str> {
        None
    }

    /// Identifies the request's connection if it is multiplexed, as in HTTP/2, and returns `None`
    /// otherwise. Return the peer's address and port, or any fixed address if those are unknown.
    /// The server uses it to stop large bodies on one connection from blocking each other.
    fn shared_connection(_request: &Self::Request) -> Option<SocketAddr> {
        None
    }
}
