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
//! TLS and `json` are features of reqwest, so choose them in your own dependency on it.
//! [`IssuedContext::headers`] signs a request without sending anything.

mod client;
mod clock;
mod context;
mod error;
mod exchange;
#[cfg(feature = "middleware")]
mod middleware;
mod refusal;
mod spelling;

pub use ash_core::{ContextId, ErrorCode, Proof, Timestamp};
pub use client::Client;
pub use context::{IssuedContext, Receipt};
pub use error::Error;
pub use refusal::Refusal;

/// The source of the browser module, `web/ash.js`, for a server to serve as `text/javascript`.
pub const BROWSER_MODULE: &str = include_str!("../web/ash.js");
