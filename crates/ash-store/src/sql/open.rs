//! The setup that every SQL store from a URL shares: its pool, its tables and its clean-up task.

use std::sync::Arc;
use std::time::Duration;

use sqlx::pool::PoolOptions;
use sqlx::{ConnectOptions, Connection};

use super::driver::Driver;
use super::failure::Failure;
use super::options::{Options, SETUP_TIMEOUT};
use super::pool::SqlPool;
use super::store::SqlStore;
use crate::{ConnectError, Store, spawn_cleanup};

const CLEANUP_PERIOD: Duration = Duration::from_secs(60);

/// A connection that was idle for this long is tested before use.
const TRUSTED_IDLE: Duration = Duration::from_secs(1);

/// The pool closes a connection that was idle for between once and twice this long. That is before
/// the four minutes after which some NATs and load balancers drop one silently.
const MAX_IDLE: Duration = Duration::from_secs(100);

/// Pool options that ping only connections that have been idle. By default, sqlx spends a round
/// trip on pinging every connection that it hands out.
pub(super) fn pool_options<D: Driver>() -> PoolOptions<D> {
    PoolOptions::<D>::new().test_before_acquire(false).before_acquire(|connection, about| {
        Box::pin(async move {
            if about.idle_for > TRUSTED_IDLE {
                connection.ping().await?;
            }
            Ok(true)
        })
    })
}

pub(super) async fn server_pool<D: Driver>(
    pool: PoolOptions<D>,
    options: <D::Connection as Connection>::Options,
) -> Result<sqlx::Pool<D>, ConnectError> {
    // Connect once without the pool, to get the real error. A pool would retry a refused
    // connection, and then report only a timeout.
    within_setup_time::<D, _>(async { options.connect().await?.close().await }).await?;
    Ok(pool.idle_timeout(MAX_IDLE).connect_lazy_with(options))
}

pub(super) async fn within_setup_time<D: Driver, T>(
    work: impl Future<Output = sqlx::Result<T>>,
) -> Result<T, Failure> {
    let result = tokio::time::timeout(SETUP_TIMEOUT, work).await.map_err(|_| Failure::TimedOut)?;
    result.map_err(D::failure)
}

pub(super) async fn start(pool: SqlPool, options: Options) -> Result<Arc<dyn Store>, ConnectError> {
    let store = Arc::new(SqlStore::assemble(pool, Options { owns_pool: true, ..options }));
    store.migrate().await?;
    spawn_cleanup(&store, CLEANUP_PERIOD);
    Ok(store)
}
