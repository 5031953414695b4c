//! The server side of ASH for any framework: it issues contexts and verifies requests.
//!
//! Applications use `ash-axum` or `ash-actix`, which re-export what they need from here. Every
//! option is a method of [`Builder`], so both have the same ones. To support another framework,
//! implement [`adapter::Adapter`].

pub mod adapter;

mod address;
mod body;
mod budget;
mod config;
mod details;
mod facts;
mod guard;
mod issue;
mod refusal;
mod report;
mod routes;
mod server;
#[cfg(feature = "test-util")]
mod testing;
mod verify;

pub use config::{Builder, ConfigError};
pub use facts::Facts;
pub use issue::{Draft, IssuedContext};
pub use refusal::Refusal;
pub use server::Server;

/// What an application needs beside its adapter's own types. Adapters re-export all of it.
pub mod prelude {
    #[cfg(feature = "v1")]
    pub use ash_core::v1::HeaderNames as V1HeaderNames;
    pub use ash_core::{Binding, Body, ContextId, ErrorCode, Mode, ProofKind, Scope, Timestamp};
    pub use ash_scope_policy::{Policy, PolicyError, Registry};
    pub use ash_store::{MemoryStore, Store, UnixMillis};

    pub use crate::{Builder, ConfigError, Draft, Facts, IssuedContext, Refusal};
}

/// The path of the route that issues contexts.
pub const CONTEXT_PATH: &str = "/ash/context";
