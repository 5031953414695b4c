//! The server side of ASH for any framework: it issues contexts and verifies requests.
//!
//! Applications use `ash-axum` or `ash-actix`, which re-export what they need from here. Every
//! option is a method of [`Builder`], so both have the same ones. To support another framework,
//! implement [`adapter::Adapter`].

#![cfg_attr(docsrs, feature(doc_cfg))]

// Each module but `answers` imports only from the groups below its own.

// The options, and the server as a framework sees it, which decides whether a request is guarded.
mod builder;

pub mod adapter;
pub mod openapi;

// The protocol's two halves: issuing a context, and verifying a request and spending its context.
mod issue;
mod verify;

// Kept answers, whose way leads from the adapter through verification to the store.
mod answers;

// What both halves share: the store, the settings and the formats of what is stored.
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

/// What an application needs beside its adapter's own types. Adapters re-export all of it.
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
