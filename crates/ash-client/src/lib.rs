//! An HTTP client for ASH-protected APIs, built on reqwest.
//!
//! ASH protects a request against changes and replays. The server issues a one-time *context* for
//! an endpoint, and the client signs one request with it. [`Client::send`] does all of that in one
//! call: it gets a context, signs the request and sends it.
//!
//! Depend on this crate to call such an API from Rust. To protect your own API, use `ash-axum` or
//! `ash-actix`. For browsers and Node, the crate also contains a JavaScript client,
//! [`BROWSER_MODULE`].
//!
//! # Making a call
//!
//! Create one [`Client`] and share it. Build requests with reqwest as usual, but send them through
//! the client:
//!
//! ```no_run
//! use ash_client::Client;
//! use serde_json::json;
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new(reqwest::Client::builder())?;
//!
//! let order = json!({ "amount": 5 });
//! let request = client.http().post("https://shop.example/api/orders").json(&order);
//! let response = client.send(request).await?;
//! println!("{}", response.error_for_status()?.text().await?);
//! # Ok(()) }
//! ```
//!
//! A refusal by ASH is an [`Error`]. The handler's own response is `Ok`, whatever its status.
//!
//! The client uses two optional features of the server automatically:
//!
//! - A *book* is a batch of contexts, called *pages*, that the client fetches at once. With a book,
//!   a call takes one round trip instead of two.
//! - A *kept answer* is a response that the server has stored. If a response is lost on the
//!   network, the client resends the request and gets that response. The handler does not run again.
//!
//! # When a call fails
//!
//! A call can fail after the server has run it, for example if the connection breaks. The call is
//! then in *doubt*, and calling again could run it twice. Check [`may_have_run()`] before you retry:
//!
//! ```no_run
//! use ash_client::{Client, may_have_run};
//!
//! # async fn run(client: Client) {
//! match client.send(client.http().post("https://shop.example/api/pay")).await {
//!     Ok(response) => println!("the server answered {}", response.status()),
//!     Err(error) if may_have_run(&error) => println!("do not retry without a key: {error}"),
//!     Err(error) => println!("nothing was paid, so it is safe to retry: {error}"),
//! }
//! # }
//! ```
//!
//! For payments and the like, put an idempotency key in the body, and have the handler record it in
//! the same transaction as its work. Then mark the call as [`idempotent`](CallOptions::idempotent).
//! The client retries it after transient failures, even across a crash of the server:
//!
//! ```no_run
//! use ash_client::{CallOptions, Client};
//! use serde_json::json;
//!
//! # async fn run(client: Client) -> Result<(), ash_client::Error> {
//! let transfer = json!({ "key": "invoice-1042", "to": "lee", "amount": 5 });
//! let request = client.http().post("https://bank.example/api/transfers").json(&transfer);
//!
//! // If this fails too, it is safe to call again later with the same key.
//! let response = client.send_with(&CallOptions::new().idempotent(), request).await?;
//! # Ok(()) }
//! ```
//!
//! # Which method to use
//!
//! | To | Use |
//! |---|---|
//! | Make an ordinary call | [`Client::send`], or [`Client::send_with`] for options |
//! | Get refusals as responses, for code that acts on HTTP statuses | [`Client::fetch`] |
//! | Call a route that must follow another request | [`Client::send_after`] |
//! | Sign a request without sending it | [`IssuedContext::headers`] |
//! | Use reqwest-middleware with layers that retry or refresh a token | `Client::into_middleware_under` |
//! | Use reqwest-middleware without such layers | `Client::into_middleware` |
//!
//! # Features
//!
//! None is on by default. TLS and `json` are features of reqwest, so choose them in your own
//! dependency on it.
//!
//! | Feature | Adds |
//! |---|---|
//! | `middleware` | The two methods for reqwest-middleware |
//! | `v1` | `Client::weak_v1`, for servers that still use the older and weaker ASHv1 |
//! | `test-util` | `Client::time_source`, a clock that tests can move |
//!
//! # Where to go next
//!
//! [`Client`] lists the settings, such as the [context route's URL](Client::context_url). In the
//! repository, `docs/clients.md` is this crate's manual, `docs/payments.md` covers idempotent calls
//! from end to end, and `docs/glossary.md` defines the terms.

#![cfg_attr(docsrs, feature(doc_cfg))]

mod body;
mod books;
mod call;
mod client;
mod clock;
mod context;
mod context_request;
mod error;
mod header_roles;
mod limited_map;
mod may_have_run;
#[cfg(feature = "middleware")]
mod middleware;
mod options;
mod receipt;
mod refusal;
mod request;
mod spelling;
mod state;
mod transport;
#[cfg(feature = "v1")]
mod v1;

#[cfg(feature = "v1")]
pub use ash_core::v1::HeaderNames as V1HeaderNames;
pub use ash_core::{ContextId, ErrorCode, Proof, Scope, Timestamp};
pub use client::Client;
pub use context::IssuedContext;
pub use error::Error;
pub use may_have_run::{CallEnding, may_have_run};
#[cfg(feature = "middleware")]
pub use middleware::FetchContext;
pub use options::CallOptions;
pub use receipt::{Delivery, Receipt};
pub use refusal::Refusal;
#[cfg(feature = "v1")]
pub use v1::V1Context;

/// The source of the browser module, `web/ash.js`, for a server to serve as `text/javascript`.
pub const BROWSER_MODULE: &str = include_str!("../web/ash.js");
