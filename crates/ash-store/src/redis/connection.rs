//! One multiplexed connection, replaced when it fails.
//!
//! Each checkout from a deadpool pool costs a round trip, so the store checks out once.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use deadpool_redis::redis::aio::MultiplexedConnection;
use deadpool_redis::redis::{
    ErrorKind, FromRedisValue, RedisError, ScriptInvocation, ServerErrorKind, Value,
};
use deadpool_redis::{PoolError, cluster, sentinel};
use tokio::sync::OnceCell;
use tokio::time::{Instant, timeout};

use crate::StoreError;

/// A deadpool-redis pool for a single server, Sentinel or Cluster. Each converts into this.
pub struct RedisPool(Pool);

enum Pool {
    Single(deadpool_redis::Pool),
    Sentinel(sentinel::Pool),
    Cluster(cluster::Pool),
}

impl From<deadpool_redis::Pool> for RedisPool {
    fn from(pool: deadpool_redis::Pool) -> Self {
        Self(Pool::Single(pool))
    }
}

impl From<sentinel::Pool> for RedisPool {
    fn from(pool: sentinel::Pool) -> Self {
        Self(Pool::Sentinel(pool))
    }
}

impl From<cluster::Pool> for RedisPool {
    fn from(pool: cluster::Pool) -> Self {
        Self(Pool::Cluster(pool))
    }
}

/// A pool's own `Debug` can show its password.
impl fmt::Debug for RedisPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisPool").finish_non_exhaustive()
    }
}

#[derive(Clone)]
enum Connection {
    Node(MultiplexedConnection),
    Cluster(cluster::ClusterConnection),
}

type Slot = Arc<OnceCell<Connection>>;

pub(super) struct SharedConnection {
    pool: Pool,
    current: Mutex<Slot>,
    timeout: Duration,
}

impl SharedConnection {
    pub(super) fn new(pool: RedisPool, timeout: Duration) -> Self {
        Self { pool: pool.0, current: Mutex::default(), timeout }
    }

    /// Runs a script, once more on a new connection if the old one is dead or leads to a replica.
    pub(super) async fn invoke<T: FromRedisValue>(
        &self,
        call: &ScriptInvocation<'_>,
    ) -> Result<T, StoreError> {
        let attempts = async {
            match self.invoke_once(call).await {
                Err(PoolError::Backend(error)) if needs_new_connection(&error) => {
                    self.invoke_once(call).await
                }
                result => result,
            }
        };
        let value = timeout(self.timeout, attempts).await.map_err(|_| StoreError::TimedOut)?;
        // The driver's own message would quote the answer.
        T::from_redis_value(value.map_err(StoreError::backend)?)
            .map_err(|_| StoreError::backend("a Redis script gave an answer of the wrong type"))
    }

    async fn invoke_once(&self, call: &ScriptInvocation<'_>) -> Result<Value, PoolError> {
        let slot = Arc::clone(&self.current());
        let mut connection = slot.get_or_try_init(|| self.check_out()).await?.clone();
        let mut watch = Watch { shared: self, slot, started: Instant::now(), healthy: None };
        let result = match &mut connection {
            Connection::Node(node) => call.invoke_async::<Value>(node).await,
            Connection::Cluster(cluster) => call.invoke_async(cluster).await,
        };
        let result = result.and_then(Value::extract_error);
        watch.healthy = Some(!result.as_ref().is_err_and(needs_new_connection));
        Ok(result?)
    }

    /// Takes the connection for good, so that the application cannot block it or open a
    /// transaction on it.
    async fn check_out(&self) -> Result<Connection, PoolError> {
        let mut node = match &self.pool {
            Pool::Single(pool) => deadpool_redis::Connection::take(pool.get().await?),
            Pool::Sentinel(pool) => sentinel::Connection::take(pool.get().await?),
            Pool::Cluster(pool) => {
                return Ok(Connection::Cluster(cluster::Connection::take(pool.get().await?)));
            }
        };
        // The driver's default is half a second.
        node.set_response_timeout(self.timeout);
        Ok(Connection::Node(node))
    }

    fn current(&self) -> MutexGuard<'_, Slot> {
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn needs_new_connection(error: &RedisError) -> bool {
    error.is_io_error()
        || error.is_unrecoverable_error()
        || matches!(error.kind(), ErrorKind::Server(ServerErrorKind::ReadOnly | ServerErrorKind::MasterDown))
        // Redis 6 wraps the error of a command inside a script.
        || error.detail().is_some_and(|detail| detail.contains("READONLY"))
}

/// Drops a bad connection. This is a guard because the caller's time limit may cancel the call
/// before ours does, and a connection to a frozen server must not be kept for ever.
struct Watch<'a> {
    shared: &'a SharedConnection,
    slot: Slot,
    started: Instant,
    healthy: Option<bool>,
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        if !self.healthy.unwrap_or_else(|| self.started.elapsed() < self.shared.timeout / 4) {
            let mut current = self.shared.current();
            if Arc::ptr_eq(&current, &self.slot) {
                *current = Slot::default();
            }
        }
    }
}
