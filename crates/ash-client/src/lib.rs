//! Calls an ASH-protected API: one call fetches a context, signs the request and sends it.
//!
//! ```no_run
//! use ash_client::{Client, Receipt};
//! use serde_json::json;
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new(reqwest::Client::builder())?;
//!
//! let order = client.http().post("https://shop.example/api/orders").json(&json!({ "amount": 5 }));
//! let response = client.send(order).await?;
//!
//! // A route that must follow another gets that request's receipt.
//! let receipt = Receipt::of(&response).ok_or("not sent by this client")?;
//! client.send_after(receipt, client.http().post("https://shop.example/api/checkout")).await?;
//! # Ok(()) }
//! ```
//!
//! Where the server issues books, the client derives later contexts by itself, and a call takes
//! one round trip. Where it keeps answers, a call whose answer was lost still ends with that answer.
//!
//! TLS and `json` are features of reqwest, so choose them in your own dependency on it.
//! [`IssuedContext::headers`] signs a request without sending anything.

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
