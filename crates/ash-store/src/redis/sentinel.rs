//! Finding the primary through Sentinel, and noticing when it is replaced.
//!
//! A primary that the sentinels cannot reach is replaced without being told, and goes on answering
//! as a primary. So the store keeps polling the sentinels, to learn when to switch.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::Manager;
use deadpool_redis::redis::aio::MultiplexedConnection;
use deadpool_redis::redis::{
    Client, ConnectionAddr, ConnectionInfo, ErrorKind, InfoDict, RedisError, RedisResult, Role, cmd,
};
use deadpool_redis::sentinel::Pool;
use futures_util::future::pending;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::connection::{CONNECT_TIMEOUT, Connection, UntilReplaced, connect_node};

const ASK_EVERY: Duration = Duration::from_secs(1);
/// Asking through a pool opens new connections each time, so it is done less often.
const ASK_POOL_EVERY: Duration = Duration::from_secs(3);
/// After the first sentinel has answered, how long to wait for the others.
const WAIT_FOR_OTHERS: Duration = Duration::from_millis(500);

/// The sentinels of a URL.
pub(super) struct Sentinels {
    pub(super) clients: Vec<Client>,
    pub(super) service: String,
    /// The settings for connecting to the primary. Its host and port come from the sentinels.
    pub(super) primary: ConnectionInfo,
}

/// The primary that a sentinel names.
struct NamedPrimary {
    address: (String, u16),
    /// Sentinel's `config-epoch`, which each failover raises. A sentinel that has missed a failover
    /// reports a lower one.
    epoch: u64,
}

/// A connection to each sentinel, where one is open.
type SentinelConnections = Vec<Option<MultiplexedConnection>>;

impl Sentinels {
    pub(super) async fn connect(self: Arc<Self>) -> RedisResult<(Connection, UntilReplaced)> {
        let mut connections = vec![None; self.clients.len()];
        let named = self.ask_all(&mut connections).await?;
        let mut address = self.primary.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut address
        {
            (*host, *port) = named.address.clone();
        }
        let mut node = connect_node(&Client::open(self.primary.clone().set_addr(address))?).await?;
        // An account may be denied ROLE. The fence checks the role again in every write.
        if let Ok(Role::Replica { .. }) = cmd("ROLE").query_async(&mut node).await {
            return Err(not_found("the server that Sentinel names is a replica"));
        }
        Ok((Connection::Node(node), self.follow(named, connections).boxed()))
    }

    async fn follow(self: Arc<Self>, ours: NamedPrimary, mut connections: SentinelConnections) {
        loop {
            sleep(ASK_EVERY).await;
            // If no sentinel answers, stay with the current primary.
            if let Ok(Ok(named)) = timeout(CONNECT_TIMEOUT, self.ask_all(&mut connections)).await
                && named.address != ours.address
                && named.epoch >= ours.epoch
            {
                return;
            }
        }
    }

    /// Asks all sentinels at once, and takes the answer with the highest epoch.
    async fn ask_all(&self, connections: &mut SentinelConnections) -> RedisResult<NamedPrimary> {
        let asks =
            self.clients.iter().zip(connections).map(|(client, kept)| self.ask(client, kept));
        let mut answers: FuturesUnordered<_> = asks.collect();
        let mut failures = Vec::new();
        let mut latest = loop {
            match answers.next().await {
                Some(Ok(named)) => break named,
                Some(Err(error)) => failures.push(error),
                None => {
                    // Prefer an error that a sentinel sent to an I/O error, since it says more.
                    let telling = failures.into_iter().min_by_key(RedisError::is_io_error);
                    return Err(telling.unwrap_or_else(|| not_found("the URL names no sentinel")));
                }
            }
        };
        let deadline = Instant::now() + WAIT_FOR_OTHERS;
        while let Ok(Some(answer)) = timeout_at(deadline, answers.next()).await {
            if let Ok(named) = answer {
                latest = std::cmp::max_by_key(named, latest, |named| named.epoch);
            }
        }
        Ok(latest)
    }

    async fn ask(
        &self,
        client: &Client,
        kept: &mut Option<MultiplexedConnection>,
    ) -> RedisResult<NamedPrimary> {
        // Put the connection back only after an answer, so that one which hangs is dropped.
        let mut connection = match kept.take() {
            Some(connection) => connection,
            None => connect_node(client).await?,
        };
        let services: Vec<HashMap<String, String>> =
            cmd("SENTINEL").arg("MASTERS").query_async(&mut connection).await?;
        // During a failover, `SENTINEL MASTERS` on the leading sentinel shows the new epoch with
        // the old address, until every replica follows the new primary. This command returns the
        // new address at once. Send it second, so that the address is never older than the epoch.
        let promoted = cmd("SENTINEL")
            .arg("GET-MASTER-ADDR-BY-NAME")
            .arg(&self.service)
            .query_async::<Option<(String, u16)>>(&mut connection)
            .await;
        let promoted = match promoted {
            // The account may be allowed only `SENTINEL MASTERS`, so use the address from there.
            Err(refusal) if refusal.code().is_some() => None,
            reply => reply?,
        };
        *kept = Some(connection);
        let read = |fields: &HashMap<String, String>| {
            let listed = || Some((fields.get("ip")?.clone(), fields.get("port")?.parse().ok()?));
            let epoch = fields.get("config-epoch").and_then(|epoch| epoch.parse().ok());
            Some(NamedPrimary {
                address: promoted.or_else(listed)?,
                epoch: epoch.unwrap_or_default(),
            })
        };
        let ours = services.iter().find(|fields| fields.get("name") == Some(&self.service));
        ours.and_then(read).ok_or_else(|| not_found("no sentinel watches the URL's service"))
    }
}

fn not_found(cause: &'static str) -> RedisError {
    (ErrorKind::MasterNameNotFoundBySentinel, cause).into()
}

/// Watches for a failover through the application's pool. A pool does not expose its sentinels, so
/// this regularly opens a new connection and checks whether it leads to another server. That needs
/// `INFO`. If the account is denied it, nothing is watched.
pub(super) async fn follow_pool(
    pool: Pool,
    mut node: MultiplexedConnection,
) -> (Connection, UntilReplaced) {
    let until_replaced = match server_id(&mut node).await {
        Some(ours) => until_pool_leaves(pool, ours).boxed(),
        None => pending().boxed(),
    };
    (Connection::Node(node), until_replaced)
}

async fn until_pool_leaves(pool: Pool, ours: String) {
    let ask = async || server_id(&mut pool.manager().create().await.ok()?).await;
    loop {
        sleep(ASK_POOL_EVERY).await;
        if let Ok(Some(named)) = timeout(CONNECT_TIMEOUT, ask()).await
            && named != ours
        {
            // Drop the pool's idle connections. They lead to the old primary, and we would get one.
            drop(pool.retain(|_, _| false));
            return;
        }
    }
}

async fn server_id(connection: &mut MultiplexedConnection) -> Option<String> {
    cmd("INFO").arg("server").query_async::<InfoDict>(connection).await.ok()?.get("run_id")
}
