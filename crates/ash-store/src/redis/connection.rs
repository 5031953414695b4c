//! The driver's two kinds of connection, and which errors end one.

use std::time::Duration;

use deadpool_redis::cluster::ClusterConnection;
use deadpool_redis::redis::aio::{ConnectionLike, MultiplexedConnection};
use deadpool_redis::redis::{AsyncConnectionConfig, Client, Cmd, RedisError, RedisResult, Value};
use futures_util::future::BoxFuture;

/// How long connecting may take, with every handshake and the search for the primary.
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A future that completes when Sentinel has replaced the primary that we are connected to.
pub(super) type UntilReplaced = BoxFuture<'static, ()>;

/// A connection to one server or to a Cluster. It is multiplexed, so clones share its sockets.
#[derive(Clone)]
pub(super) enum Connection {
    Node(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    /// Sends a command. An error inside an array reply does not fail it, since that error belongs
    /// to one operation of a batch.
    pub(super) async fn send(&mut self, command: &Cmd) -> RedisResult<Value> {
        let reply = match self {
            Self::Node(node) => node.send_packed_command(command).await?,
            Self::Cluster(cluster) => cluster.req_packed_command(command).await?,
        };
        match reply {
            Value::ServerError(error) => Err(error.into()),
            reply => Ok(reply),
        }
    }
}

/// Connects with the driver's timeouts turned off. The caller applies its own.
pub(super) async fn connect_node(client: &Client) -> RedisResult<MultiplexedConnection> {
    let config =
        AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
    client.get_multiplexed_async_connection_with_config(&config).await
}

/// Whether the connection is dead, or leads to no primary.
pub(super) fn needs_new_connection(error: &RedisError, is_cluster: bool) -> bool {
    // `NOREPLICAS` can mean that this primary was replaced during a network partition, and so has
    // lost its replicas. In a Cluster that affects only one shard, so keep the connections.
    let is_cut_off = says(error, "NOREPLICAS") && !is_cluster;
    error.is_io_error()
        || error.is_unrecoverable_error()
        || says(error, "READONLY")
        || says(error, "MASTERDOWN")
        || is_cut_off
}

/// Whether an error has this code, or has this text in its details, where Redis puts a script's
/// error.
pub(super) fn says(error: &RedisError, text: &str) -> bool {
    error.code() == Some(text) || error.detail().is_some_and(|detail| detail.contains(text))
}
