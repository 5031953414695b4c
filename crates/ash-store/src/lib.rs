//! Storage for ASH servers: memory, Redis, PostgreSQL, MySQL, MariaDB and SQLite.
//!
//! An ASH server issues a one-time *context* for each request that a client wants to sign. A
//! [`Store`] remembers each context, and lets it be *spent* at most once. That is what stops a
//! replay, so all instances of a service must share one store.
//!
//! A store also holds *books*, which are batches of contexts (*pages*) that are issued at once,
//! and *kept answers*, which are encrypted responses that a client can recover after losing them.
//!
//! # When to depend on it
//!
//! A service with a single process can use [`MemoryStore`], which `ash-axum` and `ash-actix`
//! re-export. Depend on this crate to share a store between processes, or to write your own.
//!
//! # Opening a store
//!
//! Turn on the feature for your database, call [`connect()`] with its URL, and pass the store to
//! your adapter's `Ash::new` or `Ash::builder`:
//!
//! ```no_run
//! # async fn run() -> Result<(), ash_store::ConnectError> {
//! let store = ash_store::connect("postgres://shop@db.example.com/shop").await?;
//! # Ok(()) }
//! ```
//!
//! For SQL, `connect` also creates the tables and starts a task that deletes expired rows. To use
//! your own pool, or to set a timeout or a table's name, build a `RedisStore` or `SqlStore` instead.
//!
//! # Failover
//!
//! After a failover, the new primary may not know that a context was spent, and so accept a replay.
//! The *failover fence* prevents that: it refuses contexts that were written on another primary.
//! It is on by default for Redis and PostgreSQL. **For MySQL and MariaDB it is off** unless you add
//! `failover_fence=true` to the URL.
//!
//! # What a store guarantees
//!
//! The server makes these calls for you. Of two attempts to spend a context, only one succeeds:
//!
//! ```
//! use ash_core::{ChainHash, ContextId};
//! use ash_store::{Record, StoreError, UnixMillis};
//! use std::time::Duration;
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let store = ash_store::connect("memory").await?;
//! let (id, now) = (ContextId::generate()?, UnixMillis::now());
//! store.insert(Record::new(id.clone(), "GET /me".parse()?, now, now + Duration::from_secs(60))).await?;
//!
//! let proof = ChainHash::of("the request's proof")?;
//! store.spend(&id, proof, now).await?;
//! assert!(matches!(store.spend(&id, proof, now).await, Err(StoreError::AlreadySpent)));
//! # Ok(()) }
//! ```
//!
//! # Features
//!
//! None is on by default. The memory store needs none.
//!
//! | Feature | Adds |
//! |---|---|
//! | `redis` | `RedisStore`, for a single server, Sentinel or Cluster |
//! | `redis-tls` | `redis`, and `rediss://` URLs. Install a rustls crypto provider first. |
//! | `postgres`, `mysql`, `sqlite` | `SqlStore` for that database. `mysql` covers MariaDB. |
//! | `sql-tls` | TLS to PostgreSQL and MySQL |
//!
//! # Where to go next
//!
//! - [`connect()`] lists the URLs and their options.
//! - [`Store`] is the trait to implement for another database.
//! - In the repository, `docs/stores.md` helps you choose and run a store, `docs/sql.md` covers the
//!   SQL databases, and `docs/glossary.md` defines the terms.

#![cfg_attr(docsrs, feature(doc_cfg))]

mod answer;
mod book;
mod cleanup;
mod connect;
mod error;
mod memory;
mod record;
#[cfg(feature = "redis")]
mod redis;
#[cfg(any(feature = "redis", feature = "postgres", feature = "mysql", feature = "sqlite"))]
mod shedding;
#[cfg(any(feature = "postgres", feature = "mysql", feature = "sqlite"))]
mod sql;
mod store;
mod time;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub use answer::KeptAnswer;
pub use async_trait::async_trait;
pub use book::Book;
pub use cleanup::spawn_cleanup;
pub use connect::connect;
pub use error::{ConnectError, StoreError};
pub use memory::MemoryStore;
pub use record::Record;
pub use store::{Count, Store, StoreAge};
pub use time::UnixMillis;
#[cfg(feature = "redis")]
pub use {
    deadpool_redis,
    redis::{RedisPool, RedisStore, RedisStoreBuilder},
};
#[cfg(any(feature = "postgres", feature = "mysql", feature = "sqlite"))]
pub use {
    sql::{SqlPool, SqlStore},
    sqlx,
};

/// How long a store keeps a record after it expires. A late request is then refused as expired, not
/// as unknown.
pub const RETENTION: Duration = Duration::from_secs(60);

/// How long a store operation may take, unless configured.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);

/// Locks a mutex, ignoring poisoning. No lock in this crate guards data that a panic could leave
/// half changed.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
