//! Load shedding for the Redis and SQL stores.
//!
//! An operation that times out in the server is the worst outcome. It uses the server's capacity,
//! and leaves its caller in doubt. So operations wait here instead, where they can still be refused
//! with [`StoreError::Overloaded`](crate::StoreError::Overloaded).
//!
//! - A [`Window`] limits the operations in flight to what the server can finish soon.
//! - A [`Backlog`] holds the others. It decides which go next, and which are shed.
//!
//! Each kind of operation has a backlog of its own, and the kinds share the server. A call that has
//! passed its first operation thus does not compete with new calls for its second.
//!
//! Shedding cannot make a context be spent twice, since it only ever withholds an operation. All
//! times are fractions of the store's timeout. The comments give them for the default of 2 seconds.

#![cfg_attr(
    not(all(feature = "redis", feature = "postgres")),
    allow(dead_code, unused_imports, reason = "no one store needs all that is shared")
)]

mod backlog;
mod window;

#[cfg(test)]
mod tests;

pub(crate) use backlog::{Backlog, Queued};
pub(crate) use window::{Flight, Window, longest_wait};
