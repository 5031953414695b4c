//! Tests for the ASH crates, and for other implementations.
//!
//! This is test code: it reports a failure by panicking.

pub mod store_contract;

#[cfg(feature = "harness")]
pub mod harness;
#[cfg(feature = "harness")]
pub mod reference;
#[cfg(feature = "harness")]
pub mod upstream;
