//! Where ASH contexts wait to be spent.
//!
//! [`MemoryStore`] serves one process. The features `redis`, `postgres`, `mysql` and `sqlite` add
//! stores that several share, built from the application's own pool or by [`connect`] from a URL.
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

/// How long a store keeps a record after it expires, so that a late request learns why it failed.
pub const RETENTION: Duration = Duration::from_secs(60);

/// How long a store operation may take, unless configured.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);

/// No code here can leave what it locks half changed, so a poisoned lock is still good.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
