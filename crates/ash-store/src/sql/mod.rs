//! The SQL store.
//!
//! `postgres`, `mysql` and `sqlite` each hold all that is particular to one database: its
//! statements, its errors, its part of the failover fence and its start-up checks. They implement
//! the traits in `database` and `driver`, and no other module knows which of them it serves.
//!
//! One of the `calls` becomes one of the `operations`, waits in the `queue` of its kind, and runs
//! with the rest of its batch on one of the `connections`.

#![cfg_attr(
    not(all(feature = "postgres", feature = "mysql", feature = "sqlite")),
    allow(dead_code, reason = "no one database needs all that is shared")
)]

mod calls;
mod checks;
mod connections;
mod database;
mod driver;
mod epoch;
mod failure;
mod fence;
mod mark_token;
mod open;
mod operations;
mod options;
mod pool;
mod queue;
mod rows;
mod statement;
mod store;
mod trial;
mod url;

#[cfg(feature = "mysql")]
pub(crate) mod mysql;
#[cfg(feature = "postgres")]
pub(crate) mod postgres;
#[cfg(feature = "sqlite")]
pub(crate) mod sqlite;

pub use pool::SqlPool;
pub use store::SqlStore;
