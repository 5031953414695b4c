//! ASH for actix-web: each request arrives unchanged, at the endpoint that it was made for, once.
//!
//! ```no_run
//! use actix_web::{App, HttpServer, web};
//! use ash_actix::{Ash, MemoryStore};
//!
//! # #[actix_web::main] async fn main() -> std::io::Result<()> {
//! // Made outside the factory, so that all workers share one store.
//! let ash = Ash::new(MemoryStore::new());
//! HttpServer::new(move || {
//!     App::new().service(ash.context_route()).service(
//!         web::scope("/api")
//!             .wrap(ash.middleware())
//!             .route("/orders", web::post().to(|order: String| async move { order })),
//!     )
//! })
//! .bind("127.0.0.1:3000")?
//! .run()
//! .await
//! # }
//! ```
//!
//! Handlers read the body as usual. [`VerifiedRequest`] tells them what was proven, and
//! [`Verified`] protects a single handler with no middleware. [`Builder`] has every option.

#![cfg_attr(docsrs, feature(doc_cfg))]

mod adapter;
mod answers;
mod drain;
mod extract;
mod handle;
mod kept;
mod middleware;
mod payload;
#[cfg(feature = "test-util")]
mod testing;
mod upgrade;

pub use answers::{AnswersFuture, AnswersMiddleware, AnswersService};
pub use ash_server::prelude::*;
pub use extract::{Verified, VerifiedRequest};
pub use handle::Ash;
pub use middleware::{AshMiddleware, AshService};
