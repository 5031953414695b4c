//! ASH for axum: each request arrives unchanged, at the endpoint that it was made for, once.
//!
//! ```no_run
//! use ash_axum::{Ash, MemoryStore};
//! use axum::{Router, routing::post};
//! use std::net::SocketAddr;
//!
//! # #[tokio::main] async fn main() -> std::io::Result<()> {
//! let ash = Ash::new(MemoryStore::new());
//! let app = Router::new()
//!     .route("/api/orders", post(|order: String| async move { order }))
//!     .route_layer(ash.layer())
//!     .merge(ash.context_route());
//!
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
//! axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await
//! # }
//! ```
//!
//! Handlers read the body as usual. [`VerifiedRequest`] tells them what was proven, and
//! [`Verified`] protects a single handler with no layer. [`Builder`] has every option.

#![cfg_attr(docsrs, feature(doc_cfg))]

mod adapter;
#[cfg(feature = "aide")]
mod aide;
mod answers;
mod extract;
mod handle;
mod kept;
mod layer;
#[cfg(feature = "test-util")]
mod testing;

pub use answers::{AnswersFuture, AnswersLayer, AnswersService};
pub use ash_server::prelude::*;
pub use extract::{Verified, VerifiedRequest};
pub use handle::Ash;
pub use layer::{AshLayer, AshService};
