#![doc = include_str!("front_page.md")]
#![doc = include_str!("upstream_names.md")]
#![cfg_attr(docsrs, feature(doc_cfg))]

pub mod answer;
pub mod book;
pub mod canonical;
pub mod headers;
pub mod limits;
pub mod trace;
#[cfg(feature = "v1")]
pub mod v1;

mod bind;
mod context;
mod error;
mod mode;
mod prove;
mod request;
mod scope;
mod seen;
mod sign;
mod verify;

pub use bind::Binding;
pub use context::{Context, ContextId};
pub use error::{Error, ErrorCode};
pub use mode::Mode;
pub use prove::{
    BodyHash, ChainHash, ClientSecret, Nonce, Proof, ProofKind, ScopeHash, Timestamp,
    timing_safe_eq,
};
pub use request::{Body, BodyFormat, BodyKind, Request};
pub use scope::Scope;
pub use seen::Seen;
pub use sign::Signature;
pub use verify::{AwaitingBody, AwaitingContext, VerifiedProof, Verifier};

/// The version of the ASH protocol that this crate implements.
pub const PROTOCOL_VERSION: &str = "1.0.0";

type Result<T, E = Error> = std::result::Result<T, E>;
