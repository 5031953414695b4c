//! Probes a new connection to learn which primaries are behind it. At start-up, this also reports a
//! misconfiguration that would otherwise be a 500 on some later request.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use deadpool_redis::redis::{RedisError, RedisResult};
use futures_util::future::{join, join_all};

use super::connection::{Connection, says};
use super::script::{self, Action, Fence, Operation};
use crate::{ConnectError, StoreError};

/// How many random keys to probe at start-up. That is enough to reach every server behind a
/// sharding proxy.
pub(super) const KEYS_AT_START: usize = 128;
/// Fewer keys are probed on a reconnect, because all instances reconnect at once after a restart.
pub(super) const KEYS_ON_RECONNECT: usize = 32;

/// The replication ids of the primaries behind a connection. An address would not do, since DNS or
/// a load balancer can move it to another server.
pub(super) type PrimaryIds = Arc<BTreeSet<String>>;

/// What the probes found. A Cluster is not probed, and gets the default, which assumes nothing.
#[derive(Default)]
pub(super) struct Survey {
    /// The primaries behind the connection. `None` unless every probe was answered.
    pub(super) primaries: Option<PrimaryIds>,
    /// Whether one server is known to hold every key, so that one script call may name several
    /// keys. A Cluster would refuse such a call, and a proxy may send all of it to its first key's
    /// shard.
    pub(super) is_one_server: bool,
    /// Why some of the keys cannot be served.
    pub(super) fault: Option<ConnectError>,
}

pub(super) struct Prober<'a> {
    pub(super) connection: &'a Connection,
    pub(super) key_prefix: &'a str,
    pub(super) fence: Fence,
}

impl Prober<'_> {
    /// Probes a connection other than a Cluster's. It fails if the server is not usable yet, for
    /// example because it is a replica or is still loading its data.
    pub(super) async fn survey(&self, keys: usize) -> Result<Survey, ConnectError> {
        self.probe(&[self.random_key()]).await.map_err(|error| self.explain(error))?;

        let each_alone = (0..keys).map(async |_| self.probe(&[self.random_key()]).await);
        let pair = [self.random_key(), self.random_key()];
        let (ids, together) = join(join_all(each_alone), self.probe(&pair)).await;
        Ok(match ids.into_iter().collect::<RedisResult<BTreeSet<_>>>() {
            Ok(ids) => Survey {
                is_one_server: ids.len() == 1 && !ids.contains("") && together.is_ok(),
                primaries: Some(Arc::new(ids)),
                fault: None,
            },
            Err(error) => Survey { fault: Some(self.explain(error)), ..Survey::default() },
        })
    }

    /// Probes a Cluster with a single key. It does not check every shard, because the store can
    /// work while one is down.
    pub(super) async fn check_cluster(&self) -> Result<(), ConnectError> {
        let probed = self.probe(&[format!("{}probe", self.key_prefix)]).await;
        probed.map(drop).map_err(|error| self.explain(error))
    }

    /// A random key to probe. Keys that differ only in a counter would all go to one shard under
    /// some proxies' hash functions.
    fn random_key(&self) -> String {
        format!("{}probe:{:016x}", self.key_prefix, RandomState::new().hash_one(()))
    }

    /// The id of the primary that runs one call for these keys.
    async fn probe(&self, keys: &[String]) -> RedisResult<String> {
        let probe = |key: &String| Operation { key: key.clone(), action: Action::Probe };
        let batch: Vec<_> = keys.iter().map(probe).collect();
        let replies = script::run(self.connection.clone(), self.fence, &batch).await;
        replies.into_iter().try_fold(String::new(), |_, reply| script::read(reply?))
    }

    fn explain(&self, error: RedisError) -> ConnectError {
        if error.is_cluster_error() && matches!(self.connection, Connection::Node(_)) {
            return ConnectError::ClusterNode;
        }
        if says(&error, "NOINFO") {
            // Redis has worded an account's lack of a permission in each of these ways.
            let wordings = ["NOPERM", "ACL failure", "no permissions", "can't run this command"];
            return match wordings.iter().any(|words| says(&error, words)) {
                true => ConnectError::InfoDenied,
                false => ConnectError::InfoNotInScripts,
            };
        }
        let cause = if says(&error, "unknown command") {
            "the server runs no scripts; if it is a sentinel, use redis+sentinel://"
        } else if says(&error, "READONLY") {
            "the Redis server is a replica; name its primary, or use redis+sentinel://"
        } else {
            return StoreError::backend(error).into();
        };
        StoreError::backend(cause).into()
    }
}
