//! Where connections come from: the application's pool, or the servers that a URL names.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use deadpool_redis::redis::aio::MultiplexedConnection;
use deadpool_redis::redis::{Client, RedisError};
use deadpool_redis::{PoolError, cluster, sentinel};
use futures_util::FutureExt;
use futures_util::future::pending;

use super::connection::{Connection, UntilReplaced, connect_node};
use super::sentinel::{Sentinels, follow_pool};
use crate::StoreError;

/// A deadpool-redis pool for a single server, Sentinel or Cluster. Each converts into this.
pub struct RedisPool(pub(super) Source);

impl From<deadpool_redis::Pool> for RedisPool {
    fn from(pool: deadpool_redis::Pool) -> Self {
        Self(Source::SinglePool(pool))
    }
}

impl From<sentinel::Pool> for RedisPool {
    fn from(pool: sentinel::Pool) -> Self {
        Self(Source::SentinelPool(pool))
    }
}

impl From<cluster::Pool> for RedisPool {
    fn from(pool: cluster::Pool) -> Self {
        Self(Source::ClusterPool(pool))
    }
}

/// Hides the pool, whose own `Debug` can show its password.
impl fmt::Debug for RedisPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisPool").finish_non_exhaustive()
    }
}

/// Where connections come from. A store opened from a URL uses no pool, because deadpool-redis
/// limits a Sentinel or Cluster handshake to one second.
pub(super) enum Source {
    SinglePool(deadpool_redis::Pool),
    SentinelPool(sentinel::Pool),
    ClusterPool(cluster::Pool),
    Single(Box<Client>),
    Sentinel(Arc<Sentinels>),
    Cluster(Box<cluster::ClusterClient>),
}

impl Source {
    pub(super) fn is_cluster(&self) -> bool {
        matches!(self, Self::ClusterPool(_) | Self::Cluster(_))
    }

    pub(super) fn is_single(&self) -> bool {
        matches!(self, Self::SinglePool(_) | Self::Single(_))
    }

    /// Opens a connection. One from a pool is removed from it permanently, so that the application
    /// cannot block it or start a transaction on it.
    pub(super) async fn connect(&self) -> Result<(Connection, UntilReplaced), StoreError> {
        let connection = match self {
            Self::SinglePool(pool) => {
                let pooled = pool.get().await.map_err(explain_pool)?;
                Connection::Node(without_time_limit(deadpool_redis::Connection::take(pooled)))
            }
            Self::ClusterPool(pool) => Connection::Cluster(cluster::Connection::take(
                pool.get().await.map_err(explain_pool)?,
            )),
            Self::Single(client) => Connection::Node(connect_node(client).await.map_err(explain)?),
            Self::Cluster(client) => {
                Connection::Cluster(client.get_async_connection().await.map_err(explain)?)
            }
            Self::SentinelPool(pool) => {
                let pooled = pool.get().await.map_err(explain_pool)?;
                let node = without_time_limit(sentinel::Connection::take(pooled));
                return Ok(follow_pool(pool.clone(), node).await);
            }
            Self::Sentinel(sentinels) => {
                return Arc::clone(sentinels).connect().await.map_err(explain);
            }
        };
        Ok((connection, pending().boxed()))
    }
}

/// Removes the driver's response timeout of half a second. The store applies its own.
fn without_time_limit(mut node: MultiplexedConnection) -> MultiplexedConnection {
    node.set_response_timeout(Duration::MAX);
    node
}

fn explain(error: RedisError) -> StoreError {
    if error.is_connection_dropped() && !error.is_connection_refusal() {
        return StoreError::backend(format!(
            "the server hung up during the handshake ({error}). It may want TLS (rediss://), or be a \
             proxy such as twemproxy, which takes no database number and no CLIENT greeting; in \
             your own pool, leave that out with `RedisConnectionInfo::set_skip_set_lib_name`"
        ));
    }
    StoreError::backend(error.to_string())
}

fn explain_pool(error: PoolError) -> StoreError {
    match error {
        PoolError::Backend(error) => explain(error),
        error => StoreError::backend(error.to_string()),
    }
}
