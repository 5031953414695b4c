//! The server side of ASH (request integrity and replay protection), for any web framework.
//!
//! **Most applications should depend on `ash-axum` or `ash-actix` instead.** Those *adapters*
//! re-export what an application needs from here, and their front pages set up a whole service.
//! Depend on this crate to write an adapter for another framework, or to share configuration code
//! between adapters.
//!
//! # What the server does
//!
//! - **It issues contexts.** A *context* is a one-time secret for signing one request. A client
//!   fetches it from the *context route*. A *book* is a batch of 1,024 contexts that a client
//!   fetches in one request, and each context in it is called a *page*.
//! - **It verifies requests.** It checks the request's signature (the *proof*), and then marks the
//!   context as used (*spends* it) in the [store](prelude::Store). A request that passes gets its
//!   [`Facts`]. An altered or replayed request gets a [`Refusal`].
//! - **It keeps answers.** A *kept answer* is a response that the server has encrypted and stored
//!   for a short time. A client that lost the response resends its request, and gets the kept
//!   answer. The handler does not run again.
//!
//! All checks are in this crate. An adapter only translates its framework's requests and responses.
//!
//! # Configuration
//!
//! Every option is a method of [`Builder`], so all adapters have the same options. This function
//! gives the recommended set-up for any adapter:
//!
//! ```
//! use ash_server::adapter::Adapter;
//! use ash_server::prelude::*;
//! use std::time::Duration;
//!
//! fn configure<A: Adapter>(store: impl Store) -> Result<A, ConfigError> {
//!     Builder::new(store)
//!         .books("* /api/*") // Saves a round trip on each call.
//!         .keep_answers("* /api/*") // A client can recover a lost response.
//!         .rate_limit(60, Duration::from_secs(60)) // Requests to the context route, by address.
//!         .build()
//! }
//! ```
//!
//! For axum, call it as `configure::<ash_axum::Ash>(MemoryStore::new())`.
//!
//! # Features
//!
//! None is on by default. Both adapters have features of the same names, which turn these on.
//!
//! | Feature | Adds |
//! |---|---|
//! | `metrics` | Counters, gauges and a histogram, through the `metrics` crate |
//! | `test-util` | `RouteCheck`, and the server's part of the adapters' test helpers |
//! | `v1` | The older and weaker ASHv1 scheme, for migrating its clients |
//!
//! # Where to go next
//!
//! - [`adapter`] says how to support another framework.
//! - [`Draft`] describes a context that your own handler issues.
//! - [`openapi`] describes the context route and the refusals.
//! - The manual is in the repository. `docs/servers.md` is the reference for options, logs and
//!   metrics, and `docs/glossary.md` defines ASH's terms.

#![cfg_attr(docsrs, feature(doc_cfg))]

// The modules are listed in groups, from the top layer down. Each imports only from the groups
// below its own, except for `answers`.

// The options, and the API for adapters. `adapter` also decides which requests are verified.
mod builder;

pub mod adapter;
pub mod openapi;

// The protocol's two halves: issuing a context, and verifying a request and spending its context.
mod issue;
mod verify;

// Kept answers. They involve the adapter, verification and the store.
mod answers;

// What issuing and verifying share: the store, the settings and the formats of stored data.
mod state;

// What is known about a request: its body, its head and sender, and the rules of its route.
mod body;
mod request;
mod routes;

// A context before it is issued.
mod draft;

// Refusals with their responses and log events, mistakes in the options, header names for CORS,
// and time limits.
mod config_error;
mod cors;
mod response;
mod wait;

pub use adapter::server::Server;
#[cfg(feature = "test-util")]
pub use adapter::testing::{RouteCheck, RouteCheckError};
pub use builder::Builder;
pub use config_error::ConfigError;
pub use cors::{CORS_ALLOW_HEADERS, CORS_EXPOSE_HEADERS};
pub use draft::Draft;
pub use issue::IssuedContext;
pub use response::Refusal;
pub use routes::RouteRules;
pub use state::settings::{CONTEXT_PATH, DEFAULT_RATE_LIMIT_MAX, DEFAULT_RATE_LIMIT_WINDOW};
pub use verify::Facts;

/// The types that an application needs besides its adapter's own. Each adapter re-exports all of
/// them.
pub mod prelude {
    #[cfg(feature = "v1")]
    pub use ash_core::v1::HeaderNames as V1HeaderNames;
    pub use ash_core::{Binding, Body, ContextId, ErrorCode, Mode, ProofKind, Scope, Timestamp};
    pub use ash_scope_policy::{Policy, PolicyError, Registry};
    pub use ash_store::{MemoryStore, Store, UnixMillis};

    pub use crate::{
        Builder, CORS_ALLOW_HEADERS, CORS_EXPOSE_HEADERS, ConfigError, DEFAULT_RATE_LIMIT_MAX,
        DEFAULT_RATE_LIMIT_WINDOW, Draft, Facts, IssuedContext, Refusal, RouteRules, openapi,
    };
    #[cfg(feature = "test-util")]
    pub use crate::{RouteCheck, RouteCheckError};
}

/// Locks a mutex, even if a thread panicked while it held the lock. One panic must not make every
/// later request fail.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
