//! One multiplexed connection, replaced when it fails.
//!
//! Each checkout from a deadpool pool costs a round trip, so the store checks out once.

use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use deadpool_redis::redis::aio::{ConnectionLike, MultiplexedConnection};
use deadpool_redis::redis::{
    Cmd, ErrorKind, FromRedisValue, RedisError, RedisResult, ServerErrorKind, Value,
};
use deadpool_redis::{PoolError, cluster, sentinel};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use tokio::time::{Instant, timeout};

use super::script::Call;
use crate::{StoreError, lock};

/// Room to wait out several silent sentinels or seed nodes, at a second each.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A deadpool-redis pool for a single server, Sentinel or Cluster. Each converts into this.
pub struct RedisPool(Pool);

#[derive(Clone)]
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

impl Connection {
    /// Takes the connection for good, so that the application cannot block it or open a
    /// transaction on it.
    async fn check_out(pool: Pool, response_timeout: Duration) -> Result<Self, PoolError> {
        let mut node = match pool {
            Pool::Single(pool) => deadpool_redis::Connection::take(pool.get().await?),
            Pool::Sentinel(pool) => sentinel::Connection::take(pool.get().await?),
            Pool::Cluster(pool) => {
                return Ok(Self::Cluster(cluster::Connection::take(pool.get().await?)));
            }
        };
        // The driver's default is half a second.
        node.set_response_timeout(response_timeout);
        Ok(Self::Node(node))
    }

    /// The driver would load a missing script on every node, and fail while one of them is down.
    async fn call(&mut self, call: &Call) -> RedisResult<Value> {
        match self.send(&call.by_hash()).await {
            Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                self.send(&call.with_source()).await
            }
            result => result,
        }
    }

    async fn send(&mut self, command: &Cmd) -> RedisResult<Value> {
        let value = match self {
            Self::Node(node) => node.req_packed_command(command).await,
            Self::Cluster(cluster) => cluster.req_packed_command(command).await,
        };
        value.and_then(Value::extract_error)
    }
}

/// A connection, from the moment that it is asked for.
struct Slot {
    connection: Shared<BoxFuture<'static, Result<Connection, String>>>,
    /// When the first call since the last answer was sent.
    silent_since: Mutex<Option<Instant>>,
}

pub(super) struct SharedConnection {
    pool: Pool,
    current: Mutex<Option<Arc<Slot>>>,
    timeout: Duration,
}

impl SharedConnection {
    pub(super) fn new(pool: RedisPool, timeout: Duration) -> Self {
        Self { pool: pool.0, current: Mutex::default(), timeout }
    }

    /// Waits for the first connection, for longer than an operation would.
    pub(super) async fn open(&self) -> Result<(), StoreError> {
        self.slot().connection.clone().await.map(drop).map_err(StoreError::backend)
    }

    /// Runs a script, once more on a new connection if the old one is dead or leads to a replica.
    pub(super) async fn invoke<T: FromRedisValue>(&self, call: &Call) -> Result<T, StoreError> {
        let attempts = async {
            match self.invoke_once(call).await? {
                Err(error) if needs_new_connection(&error) => self.invoke_once(call).await,
                answer => Ok(answer),
            }
        };
        let answer = timeout(self.timeout, attempts).await.map_err(|_| StoreError::TimedOut)??;
        // The driver's own message would quote the answer.
        T::from_redis_value(answer.map_err(StoreError::backend)?)
            .map_err(|_| StoreError::backend("a Redis script gave an answer of the wrong type"))
    }

    /// The outer error is a failure to connect.
    async fn invoke_once(&self, call: &Call) -> Result<RedisResult<Value>, StoreError> {
        let slot = self.slot();
        let connected = slot.connection.clone().await;
        let mut connection =
            connected.inspect_err(|_| self.abandon(&slot)).map_err(StoreError::backend)?;

        lock(&slot.silent_since).get_or_insert_with(Instant::now);
        let _watch = Watch { shared: self, slot: &slot };
        let answer = connection.call(call).await;
        *lock(&slot.silent_since) = None;
        if answer.as_ref().is_err_and(needs_new_connection) {
            self.abandon(&slot);
        }
        Ok(answer)
    }

    /// Connecting has a task of its own, so that it goes on when the request that began it gives up.
    fn slot(&self) -> Arc<Slot> {
        let connect = || {
            let connecting = Connection::check_out(self.pool.clone(), self.timeout);
            let connection =
                tokio::spawn(timeout(CONNECT_TIMEOUT, connecting)).map(|outcome| match outcome {
                    Ok(Ok(connected)) => connected.map_err(|error| error.to_string()),
                    _ => Err("could not connect to Redis in time".to_owned()),
                });
            Arc::new(Slot {
                connection: connection.boxed().shared(),
                silent_since: Mutex::default(),
            })
        };
        Arc::clone(lock(&self.current).get_or_insert_with(connect))
    }

    fn abandon(&self, slot: &Arc<Slot>) {
        lock(&self.current).take_if(|current| Arc::ptr_eq(current, slot));
    }
}

fn needs_new_connection(error: &RedisError) -> bool {
    error.is_io_error()
        || error.is_unrecoverable_error()
        || matches!(error.kind(), ErrorKind::Server(ServerErrorKind::ReadOnly | ServerErrorKind::MasterDown))
        // Redis 6 wraps the error of a command inside a script.
        || error.detail().is_some_and(|detail| detail.contains("READONLY"))
}

/// Abandons a connection that has gone silent. This is a guard because a call to a frozen server
/// ends by being cancelled.
struct Watch<'a> {
    shared: &'a SharedConnection,
    slot: &'a Arc<Slot>,
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        let silent_since = *lock(&self.slot.silent_since);
        if silent_since.is_some_and(|since| since.elapsed() >= self.shared.timeout / 2) {
            self.shared.abandon(self.slot);
        }
    }
}
